"""Turns a DataFrame into a model's features, without importing its library."""

from typing import Any

import numpy as np

from torch_adadmm.data.cells import is_missing
from torch_adadmm.data.labels import Labels
from torch_adadmm.data.layout import Layout, folded
from torch_adadmm.data.matching import match_names
from torch_adadmm.data.one_hot import Encoder
from torch_adadmm.errors import InputError


def encode_frame(frame: Any, layout: Layout, features: list[str]) -> Any:
    """A matrix, or a frame that holds the features in their order."""
    columns = list(frame.columns)
    found = [str(column).strip() for column in columns]
    raw = bool(layout.text) and not set(features) <= set(found)
    wanted = layout.input_names() if raw else features
    named = layout.names is not None and any(isinstance(column, str) for column in columns)
    if named or set(map(folded, wanted)) <= set(map(folded, found)):  # or else only the order is left to go by
        positions = match_names(wanted, found, "X")
        frame = frame.iloc[:, positions] if hasattr(frame, "iloc") else frame[[columns[at] for at in positions]]
    if not raw or len(frame.columns) != len(wanted):
        return frame

    numbers, words = [np.empty((len(frame), 0))], []
    for at, position in enumerate(layout.feature_positions()):
        column = frame.iloc[:, at] if hasattr(frame, "iloc") else frame[frame.columns[at]]
        if position in layout.text:
            words.append(Labels.of(_word(cell, position in layout.categorical) for cell in column))
            if "" in words[-1].levels and layout.missing not in ("mean", "zero"):
                raise InputError(f"X: {layout.column(position)} has empty cells. Fill them, or leave their rows out.")
            continue
        try:
            numbers.append(np.asarray(column, np.float64))
        except (TypeError, ValueError) as error:
            raise InputError(f"X: {layout.column(position)} must hold numbers only: {error}.") from None
    return Encoder(layout)(np.column_stack(numbers), words)


def _word(cell: object, as_written: bool) -> str:
    word = str(cell).strip()
    if isinstance(cell, str):
        return "" if is_missing(word) and not as_written else word
    return "" if word in ("None", "nan", "<NA>", "NaT") else word
