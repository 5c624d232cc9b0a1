"""Class labels: kept as written until the workers have agreed on the classes."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from torch_adadmm.data.cells import as_number, quote
from torch_adadmm.errors import InputError

Classes = tuple[float, ...] | tuple[str, ...]

MOST_FRACTIONAL_CLASSES = 20  # leaves room for ratings in half stars
FEW_CLASSES = 50  # up to here, words and whole numbers are classes however few the rows


@dataclass(frozen=True)
class Labels:
    levels: tuple[str, ...]
    codes: np.ndarray  # row i has the label levels[codes[i]]

    def indices(self, index_of: dict[float | str, int], numeric: bool) -> np.ndarray:
        by_level = [index_of[float(level) if numeric else level] for level in self.levels]
        return np.array(by_level, np.float64)[self.codes]


def sorted_classes(labels: Collection[str]) -> Classes:
    """Numbers if all labels are, so that "+1", "1" and "1.0" are one class; otherwise the words."""
    if any(as_number(label) is None for label in labels):
        return tuple(sorted(set(labels)))
    return tuple(sorted({float(label) + 0.0 for label in labels}))  # adding zero turns −0 into 0


def label_text(label: float | str) -> str:
    """A class as a user would write it: 1, not 1.0."""
    return label if isinstance(label, str) else repr(float(label)).removesuffix(".0")


def check_classes(classes: Classes, rows: int, target: str) -> None:
    """Refuses a target that no classifier should be fitted to. `target` starts the message."""
    if len(classes) == 1:
        only = quote(classes[0]) if isinstance(classes[0], str) else f"{classes[0]:g}"
        raise InputError(
            f"{target} holds a single class, {only}, and a classifier needs two. "
            "Add rows of another class, or check data.target."
        )
    numbers = [label for label in classes if isinstance(label, float)]
    fractional = len(numbers) > MOST_FRACTIONAL_CLASSES and not all(number.is_integer() for number in numbers)
    if fractional or len(numbers) > max(FEW_CLASSES, rows / 2):
        raise InputError(
            f"{target} looks continuous, with {len(classes):,} different values in {rows:,} rows. "
            "Use problem=lasso for regression, or choose a column of classes with data.target."
        )
    if len(classes) > max(FEW_CLASSES, rows / 2):
        raise InputError(
            f"{target} looks like identifiers, with {len(classes):,} different words in {rows:,} rows. "
            "Choose a column of classes with data.target."
        )
