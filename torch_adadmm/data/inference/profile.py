"""What a table holds, column by column: the master's conclusion from the workers' counts."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from torch_adadmm.data.inference.cell_counts import CellCounts, ColumnCounts, Group
from torch_adadmm.data.inference.column_kind import CellKind, Evidence
from torch_adadmm.data.inference.detect import unnamed
from torch_adadmm.data.inference.distinct import LISTED
from torch_adadmm.data.inference.schema import check_same_columns
from torch_adadmm.data.kinds import Kinds
from torch_adadmm.data.labels import label_text
from torch_adadmm.data.layout import Layout
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

Kind = CellKind | Literal["row labels", "unreadable"]
TABLES = ("table", "parquet")  # the formats whose features are counted too


@dataclass(frozen=True)
class ColumnProfile:
    position: int
    kind: Kind
    empty: int  # the cells that hold nothing, or NA and its like
    stray: int  # the others that do not fit the kind, such as a word among numbers
    distinct: int  # among the cells that are not empty; beyond LISTED numbers or MAX_LEVELS words, within some 5%
    all_distinct: bool  # no value occurs twice; beyond the same bounds, none of a sample does
    values: tuple[tuple[float | str, int], ...] | None  # with their counts, commonest first; None beyond LISTED
    whole: bool  # of the plain numbers, as are the next two
    low: float
    high: float
    words: float  # in a cell that is not empty, on average
    reading: str | None  # of dates or amounts; None if no single one fits, or day and month cannot be told apart
    counts: ColumnCounts = field(repr=False, compare=False)

    @property
    def strays(self) -> list[Group]:
        return _strays(self.counts, self.kind)


@dataclass(frozen=True)
class Profile:
    name: str  # the file, for messages
    layout: Layout  # with the kinds that were found, but without levels
    rows: int  # without those that data.missing_target=drop leaves out, which count only as the target's `empty`
    columns: tuple[ColumnProfile, ...]  # all but those that data.drop names; of other formats than TABLES, the target
    kinds: Kinds
    unclear_decimal: str = ""  # why the decimal mark is only a guess, if it is

    def column(self, position: int) -> ColumnProfile:
        return next(column for column in self.columns if column.position == position)

    @property
    def target(self) -> ColumnProfile | None:
        return next((column for column in self.columns if column.position == self.layout.target), None)

    @property
    def features(self) -> list[ColumnProfile]:
        positions = set(self.layout.feature_positions())
        return [column for column in self.columns if column.position in positions]


def merge(parts: Sequence[CellCounts], source: Source) -> Profile:
    filled = [part for part in parts if part.rows]
    if not filled:
        raise InputError(f"{source.name} holds no rows. Set data.path to a file that does.")
    first, layout = filled[0], filled[0].layout
    assert layout is not None
    layouts = [part.layout for part in filled if part.layout]
    for part, other in zip(filled, layouts, strict=True):
        check_same_columns(first.name, layout, part.name, replace(other, zero_based=layout.zero_based))
    layout = replace(layout, zero_based=any(other.zero_based for other in layouts))
    name, rows = source.name if source.one_file_each else first.name, sum(part.rows for part in filled)

    nameless, columns = set(unnamed(layout)), []
    for shares in zip(*(part.columns for part in filled), strict=True):
        at, cells = shares[0][0], sum((share for _, share in shares), ColumnCounts())
        evidence = Evidence.of_counts(cells, layout.decimal)
        kind: Kind = "text" if at in layout.categorical else _faulty_kind(cells, evidence) or evidence.kind
        if kind == "number" and evidence.are_codes and at not in layout.targets:
            kind = "text"
        if at in nameless and cells.filled and _are_row_labels(cells, at in first.counting):
            kind = "row labels"
        if role := layout.role_at(at):
            kind = "text" if role.splits else "number"
        reading = evidence.reading(source.date_order, layout.decimal or ".") if kind == evidence.kind else None
        columns.append(_describe(at, kind, reading, cells))
    if source.missing_target == "drop":
        rows -= sum(column.empty for column in columns if column.position == layout.target)
    if not rows:
        raise InputError(f"{name}: no row has a target. Choose another column with data.target.")
    kinds = _kinds(columns, layout, source)
    return Profile(name, layout.with_kinds(kinds) if layout.format in TABLES else layout, rows, tuple(columns), kinds)


def _faulty_kind(cells: ColumnCounts, evidence: Evidence) -> Kind | None:
    """What a column that cannot be read was meant to hold, so that its refusal points at the right cells."""
    if cells.unread:
        return "unreadable"
    if evidence.kind == "text":  # such as "₹5" and "₩5", which are words only because no one reading fits both
        if cells.dates.cells == cells.filled:
            return "date"
        return None if cells.dates.cells or cells.others.cells else "amount"
    if evidence.kind == "number":
        if 2 * cells.dates.cells > cells.filled:
            return "date"
        return "amount" if cells.amounts.cells else None
    return None


def _are_row_labels(cells: ColumnCounts, counting: bool) -> bool:
    """As `grid.are_row_labels` has it for the first rows."""
    if counting or cells.blank.cells:
        return counting
    if cells.numbers.cells == cells.filled:
        different = cells.numbers.different
        spread = different == cells.filled > 2 or different > max(10, cells.filled / 2)
        return spread and cells.whole and cells.low >= 0 and not cells.absent.cells
    decimals = any(re.fullmatch(r"[+-]?\d*[.,]\d*", str(cell)) for cell, _ in cells.dressed.distinct.listed())
    return not (cells.numbers.cells or decimals or cells.words.distinct.repeats or cells.dressed.distinct.repeats)


def _strays(cells: ColumnCounts, kind: Kind) -> list[Group]:
    misfits = {
        "number": [cells.dates, cells.amounts, cells.unsigned, cells.others],
        "date": [cells.numbers, cells.amounts, cells.unsigned, cells.others],
        "amount": [cells.dates, cells.others],
    }
    return misfits.get(kind, [])


def _describe(at: int, kind: Kind, reading: str | None, cells: ColumnCounts) -> ColumnProfile:
    groups = cells.numbers, cells.dressed, cells.words
    distinct, values = sum(group.different for group in groups), None
    if distinct <= LISTED:
        found = [pair for group in groups for pair in group.distinct.listed()]
        found = [(label_text(value), count) for value, count in found] if kind == "text" else found
        values = tuple(sorted(found, key=lambda pair: (-pair[1], str(pair[0]))))
    return ColumnProfile(
        position=at,
        kind=kind,
        empty=cells.blank.cells + cells.absent.cells,
        stray=sum(group.cells for group in _strays(cells, kind)),
        distinct=distinct,
        all_distinct=distinct == cells.filled > 0,
        values=values,
        whole=cells.whole,
        low=cells.low,
        high=cells.high,
        words=1 + cells.spaces / cells.filled if cells.filled else 0.0,
        reading=reading,
        counts=cells,
    )


def _kinds(columns: list[ColumnProfile], layout: Layout, source: Source) -> Kinds:
    features, nameless = set(layout.feature_positions()), set(unnamed(layout))
    converted = [one for one in columns if one.position in features or not source.classify]

    def readings(kind: Kind) -> tuple[tuple[int, str], ...]:
        return tuple((one.position, one.reading) for one in converted if one.kind == kind and one.reading)

    return Kinds(
        text=tuple(one.position for one in columns if one.kind == "text" and one.position in features),
        dates=readings("date"),
        amounts=readings("amount"),
        spare=tuple(
            one.position for one in columns if one.position in nameless and one.kind in ("empty", "row labels")
        ),
        labels=tuple(one.position for one in columns if one.kind == "row labels"),
        decimal=layout.decimal,
        grouped=layout.grouped,
    )
