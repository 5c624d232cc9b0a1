"""Class labels: kept as written until the workers have agreed on the classes."""

import zlib
from collections.abc import Collection, Iterable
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

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Labels":
        code_of: dict[str, int] = {}
        codes = np.array([code_of.setdefault(cell, len(code_of)) for cell in cells], np.int32)
        return cls(tuple(code_of), codes)

    def checksums(self) -> np.ndarray:
        return np.array([zlib.crc32(level.encode()) for level in self.levels], np.float64)[self.codes]

    def gaps(self) -> np.ndarray:
        return np.array([not level for level in self.levels], np.bool_)[self.codes]

    def __getitem__(self, rows: np.ndarray) -> "Labels":
        """Some rows, with only the levels that they use."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Labels(tuple(self.levels[code] for code in used), codes.astype(np.int32))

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
    numeric = all(isinstance(label, float) for label in classes)
    whole = all(isinstance(label, str) or label.is_integer() for label in classes)
    if fault := class_fault(len(classes), classes[0] if len(classes) == 1 else None, numeric, whole, rows):
        raise InputError(f"{target} {fault[0]}. {fault[1]}")


def class_fault(
    classes: int, only: float | str | None, numeric: bool, whole: bool, rows: int
) -> tuple[str, str] | None:
    """What is wrong with a target of so many classes, and the way out. `only` is the class, if there is one alone."""
    if only is not None:
        shown = quote(only) if isinstance(only, str) else f"{only:g}"
        return (
            f"holds a single class, {shown}, and a classifier needs two",
            "Add rows of another class, or check data.target.",
        )
    many = classes > max(FEW_CLASSES, rows / 2)
    if numeric and (many or (classes > MOST_FRACTIONAL_CLASSES and not whole)):
        return (
            f"looks continuous, with {classes:,} different values in {rows:,} rows",
            "Use problem=lasso for regression, or choose a column of classes with data.target. "
            "Proportions need problem=logistic, and must lie in the range from 0 to 1.",
        )
    if many:
        return (
            f"looks like identifiers, with {classes:,} different words in {rows:,} rows",
            "Choose a column of classes with data.target.",
        )
    return None
