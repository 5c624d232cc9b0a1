"""Turns a DataFrame into a model's features, without importing its library."""

import warnings
from numbers import Number
from typing import Any

import numpy as np

from torch_adadmm.data.cells import is_missing
from torch_adadmm.data.chunk import MalformedBlock
from torch_adadmm.data.encoding import dates
from torch_adadmm.data.encoding.conversion import Conversion, conversions
from torch_adadmm.data.encoding.one_hot import Encoder
from torch_adadmm.data.encoding.spelling import Spelling
from torch_adadmm.data.inference.matching import match_names
from torch_adadmm.data.labels import Labels
from torch_adadmm.data.layout import Layout, folded
from torch_adadmm.errors import InputError


def encode_frame(frame: Any, layout: Layout, features: list[str]) -> Any:
    """A matrix, or a frame that holds the features in their order."""
    columns = list(frame.columns)
    found = [str(column).strip() for column in columns]
    converted = conversions(layout)
    raw = not set(features) <= set(found) if layout.text else bool(converted)
    wanted = layout.input_names() if raw else features
    named = layout.names is not None and any(isinstance(column, str) for column in columns)
    if named or set(map(folded, wanted)) <= set(map(folded, found)):  # or else only the order is left to go by
        positions = match_names(wanted, found, "X")
        frame = frame.iloc[:, positions] if hasattr(frame, "iloc") else frame[[columns[at] for at in positions]]
    if not (raw or converted) or len(frame.columns) != len(wanted):
        return frame
    if not raw:  # the text columns are indicators already, which follow the numeric ones
        numeric = [position for position in layout.feature_positions() if position not in layout.text]
        columns = [
            _numbers(frame, at, layout, position, converted.get(position)) for at, position in enumerate(numeric)
        ]
        return np.column_stack([*columns, *(column_of(frame, at) for at in range(len(numeric), len(wanted)))])

    numbers, words, levels = [np.empty((len(frame), 0))], [], dict(zip(layout.text, layout.levels, strict=True))
    for at, position in enumerate(layout.feature_positions()):
        if position not in layout.text:
            numbers.append(_numbers(frame, at, layout, position, converted.get(position)))
            continue
        column, null = column_of(frame, at), ""
        if layout.has_na_levels and position not in layout.categorical:
            null = _null_level(levels[position], column)
        words.append(Labels.of(_word(cell, layout.na_is_level(position), null) for cell in column))
        if "" in words[-1].levels and layout.missing not in ("mean", "zero"):
            raise InputError(f"X: {layout.column(position)} has empty cells. Fill them, or leave their rows out.")
    encoded = (encode := Encoder(layout))(np.column_stack(numbers), words)
    if remark := encode.remark("X"):
        warnings.warn(remark, stacklevel=2)
    return encoded


def column_of(frame: Any, at: int) -> Any:
    return frame.iloc[:, at] if hasattr(frame, "iloc") else frame[frame.columns[at]]


def _numbers(frame: Any, at: int, layout: Layout, position: int, trained: Conversion | None) -> np.ndarray:
    column, place = column_of(frame, at), f"X: {layout.column(position)}"
    if trained is not None:
        return _converted(column, trained, place)
    try:
        return np.asarray(column, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{place} must hold numbers only: {error}.") from None


def _converted(column: Any, trained: Conversion, place: str) -> np.ndarray:
    """An amount may be a number already. A date may not, as 20240131 or a count of seconds would pass for days."""
    values = np.asarray(column)
    if values.dtype.kind == "M" and trained.is_date and trained.reading != "time":
        microseconds = values.astype("datetime64[us]").astype(np.int64)
        return np.where(np.isnat(values), np.nan, microseconds / dates.MICROSECONDS_A_DAY)
    if values.dtype.kind == "m" and trained.reading == "time":
        return np.asarray(values / np.timedelta64(1, "D"))
    if values.dtype.kind in "fiu" and not trained.is_date:
        return values.astype(np.float64)
    ready = np.array([isinstance(cell, Number) and not trained.is_date for cell in values], np.bool_)
    cells, spelling = Labels.of(_word(cell, False, "") for cell in values[~ready]), Spelling(trained)
    spelling.see(cells.levels)
    numbers = np.empty(len(values))
    numbers[ready] = values[ready].astype(np.float64)
    try:
        numbers[~ready] = Conversion(spelling.reading(".", place)).numbers(cells.levels)[cells.codes]
    except MalformedBlock as fault:
        raise InputError(f"{place}: {fault}. Correct it, or leave its row out.") from None
    return numbers


def _null_level(levels: tuple[str, ...], column: Any) -> str:
    """pandas reads NA and None as nulls, so a null stands for such a level, unless the column spells it out."""
    level = next((level for level in levels if level == "None" or (is_missing(level) and level != "?")), "")
    return "" if not level or any(isinstance(cell, str) and cell == level for cell in column) else level


def _word(cell: object, as_written: bool, null: str) -> str:
    word = str(cell).strip()
    if isinstance(cell, str):
        return "" if is_missing(word) and not as_written else word
    return null if word in ("None", "nan", "<NA>", "NaT") else word
