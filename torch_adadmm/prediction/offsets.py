"""The offset and the exposure of rows that are given in Python."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_adadmm.data.inference.matching import match_names
from torch_adadmm.data.layout import Layout, folded
from torch_adadmm.data.roles import Role, total_offsets
from torch_adadmm.errors import InputError
from torch_adadmm.prediction.frames import column_of


def offsets_of(X: Any, rows: int, layout: Layout, given: Mapping[Role, Any]) -> np.ndarray | None:
    """A keyword that is `given` comes before a DataFrame's column."""
    for role, values in given.items():
        if values is not None and role not in layout.shifts:
            raise InputError(f"The model was trained without {role.key}. Leave out {role.name}=.")
    columns = {}
    for role, position in layout.shifts.items():
        values, place = given[role], f"{role.name}="
        if values is None:
            values, place = _column(X, role, layout.names_of([position])[0]), f"X: {layout.subject(position)}"
        columns[role] = _checked(values, rows, role, place)
    return total_offsets(columns)


def _column(X: Any, role: Role, name: str) -> Any:
    found = [str(column).strip() for column in getattr(X, "columns", ())]
    if folded(name) not in map(folded, found):
        raise InputError(
            f'The model was trained with {role.key}. Give a DataFrame that has the column "{name}", or pass '
            f"{role.name}= with a number for each row; {role.name}={role.neutral} has no effect."
        )
    return column_of(X, match_names([name], found, "X")[0])


def _checked(values: Any, rows: int, role: Role, place: str) -> np.ndarray:
    try:
        numbers = np.asarray(
            values.detach().cpu().double().numpy() if hasattr(values, "detach") else values, np.float64
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{place} must hold numbers only: {error}.") from None
    if numbers.shape not in ((), (rows,), (rows, 1)):
        raise InputError(f"{place} has the shape {numbers.shape}. Give one number, or one for each of {rows:,} rows.")
    numbers = np.broadcast_to(numbers.ravel(), rows)
    if (wrong := ~np.isfinite(numbers) | role.forbids(numbers, training=False)).any():
        row = wrong.argmax()
        raise InputError(f"{place} holds {numbers[row]:g} in row {row} (from 0). {role.advice(training=False)}")
    return numbers
