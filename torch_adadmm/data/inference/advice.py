"""What an analyst would conclude from a table's profile: the kind of its target, and the columns of no use."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from torch_adadmm.data.cells import quote
from torch_adadmm.data.encoding.one_hot import FEW_LEVELS, MAX_LEVELS
from torch_adadmm.data.inference.profile import ColumnProfile, Profile

MOST_CODES = 30  # different numbers that may still stand for classes or levels
RARE = 0.02  # of the rows
SMALL_COUNT = 5  # the mean above which counts are as well served by least squares
LEAST_ROWS = 20  # in fewer, any whole numbers may happen to differ
CLASS_NAMES = {"class", "label", "category", "type", "kind", "species", "group", "cluster", "digit"}
KEY_NAMES = {"id", "pid", "uid", "key", "index", "no", "nr", "number", "serial"}
TIME_NAMES = {"year", "time", "timestamp", "age"}  # these count up too, and may well carry a trend


@dataclass(frozen=True)
class Target:
    kind: Literal["classes", "counts", "numbers"]
    reason: str  # completes a sentence about it


@dataclass(frozen=True)
class Column:
    key: str | int  # as an override names it
    name: str  # as a message does
    reason: str


@dataclass(frozen=True)
class Advice:
    target: Target | None
    left_out: tuple[Column, ...]
    categorical: tuple[Column, ...]


def advise(profile: Profile) -> Advice:
    layout = profile.layout

    def name(column: ColumnProfile) -> str:
        return layout.names[column.position] if layout.names else ""

    def named(column: ColumnProfile, reason: str) -> Column:
        shown = quote(name(column)) if name(column) else f"column {column.position}"
        return Column(layout.key(column.position), shown, reason)

    left_out, categorical = [], []
    features = [column for column in profile.features if column.position not in layout.categorical]
    for column in features:
        if reason := _uselessness(column, name(column), profile.rows - column.empty):
            left_out.append(named(column, reason))
        elif column.stray and column.kind == "number" and column.distinct <= MOST_CODES:
            categorical.append(named(column, "a few numbers and words"))
    if len(left_out) == len(
        layout.feature_positions()
    ):  # nothing would be left, so they are taken or refused as they are
        left_out = []
    first = profile.target
    target = _target(first, name(first), layout.exposure is not None) if first else None
    if layout.more_targets:
        target = _several([column for column in profile.columns if column.position in layout.targets])
    return Advice(target, tuple(left_out), tuple(categorical))


def _several(columns: list[ColumnProfile]) -> Target:
    """Their values may have been counted together."""
    cells = {str(value).lower() for column in columns for value, _ in column.values or [("", 0)]}
    if cells <= {"0", "1", "0.0", "1.0", "true", "false"}:
        return Target("classes", "has several columns of 0 and 1")
    return Target("numbers", "has several columns of numbers")


def _uselessness(column: ColumnProfile, name: str, filled: int) -> str | None:
    varied = column.distinct > max(FEW_LEVELS, filled / 2)
    if column.kind == "unreadable":
        return "neither numbers nor text"
    if column.kind == "text" and (varied or column.distinct > MAX_LEVELS):
        return "free text" if column.words >= 4 else "identifiers"
    if column.kind != "number" or filled < LEAST_ROWS or not column.whole:
        return None
    if column.stray:  # codes such as tickets, some of which happen to be all digits
        return "identifiers" if varied and column.stray > 0.1 * filled else None
    if _words(name)[-1:] and _words(name)[-1] in KEY_NAMES and column.distinct > 0.9 * filled:
        return "identifiers"
    counts_up = column.all_distinct and column.high - column.low < 2 * filled  # also in a sample of the rows
    return "row numbers" if counts_up and not TIME_NAMES.intersection(_words(name)) else None


def _target(column: ColumnProfile, name: str, exposed: bool) -> Target:
    if exposed and column.kind == "number" and column.low >= 0:
        return Target("counts", "comes with an exposure")
    values = column.values or ()
    classes = Target("classes", f"has {column.distinct:,} classes")
    if column.kind == "text" or column.distinct == 2:
        return classes
    if column.stray and column.distinct <= MOST_CODES and column.stray > RARE * sum(count for _, count in values):
        return classes
    numbers = Target("numbers", "holds numbers")
    if column.kind != "number" or column.stray or not (column.whole and len(values) > 2):
        return numbers
    counts = [count for _, count in sorted(values)]
    rows, few = sum(counts), column.distinct <= sum(counts) / 5
    if few and CLASS_NAMES.intersection(_words(name)[-1:]):
        return classes
    mean, thin_tail = sum(float(level) * count for level, count in values) / rows, counts[-1] < RARE * rows
    if column.low == 0 and mean < SMALL_COUNT and thin_tail and max(counts[:2]) == max(counts):
        return Target("counts", "holds small counts")
    # Ratings and measurements rise to one peak and fall again. The codes of classes are in no such order.
    peak, noise = counts.index(max(counts)), max(counts) / 10
    rises = [after - before if at < peak else before - after for at, (before, after) in enumerate(pairwise(counts))]
    one_peak = min(rises) > -noise and min(counts[0], counts[-1]) < 2 * noise and len(counts) > 3
    consecutive = abs(column.low) <= 1 and column.high - column.low < 1.5 * column.distinct
    return classes if few and column.distinct <= MOST_CODES and consecutive and not one_peak else numbers


def _words(name: str) -> list[str]:
    """Of customer_id, customerID and "Customer Id" alike."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]
