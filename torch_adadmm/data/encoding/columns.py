"""The rules for a table's cells, by the role of their column. Text files and Parquet share them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.data.cells import is_label, is_missing, local_number, looks_numeric, plain_blanks, quote
from torch_adadmm.data.chunk import Chunk, LineFault, MalformedBlock
from torch_adadmm.data.encoding import one_hot
from torch_adadmm.data.encoding.arrow import to_levels, to_matrix
from torch_adadmm.data.encoding.conversion import conversions
from torch_adadmm.data.labels import Labels
from torch_adadmm.data.layout import Layout
from torch_adadmm.data.roles import EXPOSURE, FOLD, Role, says_nothing
from torch_adadmm.data.splits import hashes

if TYPE_CHECKING:
    import pyarrow as pa


class Columns:
    def __init__(self, layout: Layout, classify: bool, features: list[int] | None = None) -> None:
        """`features` are the positions of a trained model's columns, in its order."""
        self.layout, self._training, self._targets = layout, features is None, set(layout.targets)
        self._are_flags = classify and len(self._targets) > 1  # several labels are numbers, 0 or 1
        self._classify = classify = classify and not self._are_flags
        features, text = features or layout.feature_positions(), set(layout.text)
        self.numbers = [position for position in features if position not in text]
        self._words = [position for position in features if position in text]
        target = list(layout.targets)
        self._roles = {at: role for role, at in layout.roles.items()}  # of two that share a column, the stricter
        self.numeric = self.numbers + target * (not classify) + [at for at in self._roles if not self._splits(at)]
        self.textual = self._words + list(filter(self._splits, self._roles)) + target * classify
        self.converted = {at: one for at, one in conversions(layout, self._training).items() if at in self.numeric}
        self._seen: dict[int, set[str]] = {position: set() for position in self._words if self._training}

    def from_arrow(self, batch: pa.RecordBatch, digest: int, vectors: Mapping[int, np.ndarray] | None = None) -> Chunk:
        """The batch names its columns by position, and `vectors` are further ones, by the position of their first.

        Raises MalformedBlock if a cell needs a closer look.
        """
        numbers = self._matrix(batch, vectors or {})
        words = []
        for position in self.textual:
            raw = to_levels(batch[str(position)])
            # Arrow leaves the quotes on a cell that starts with a blank.
            if any(level[:1] == " " and level.lstrip()[:1] == '"' for level in raw.levels):
                raise MalformedBlock("a quote follows a blank")
            levels = tuple(self._word(level.strip(), position) for level in raw.levels)
            if not all(self._is_word(level, position) for level in levels if level):
                raise MalformedBlock("a word is damaged")
            words.append(Labels(levels, raw.codes))
        for role in self._roles.values():
            if not role.splits and self._forbids(role, numbers).any():
                raise MalformedBlock(f"a value of {role.key} is out of range")
        if not np.isfinite(numbers).all() or any("" in column.levels for column in words):
            gaps = _gaps(numbers, words)
            needed = [not self._may_lack(position) for position in self.numeric + self.textual]
            # A row of gaps alone may be an empty row, which is none at all.
            if np.isinf(numbers).any() or gaps[:, needed].any() or gaps.all(1).any():
                raise MalformedBlock("a value is missing or not finite")
        return self._chunk(numbers, words, digest)

    def from_cells(self, rows: Sequence[tuple[int, Sequence[str]]], digest: int) -> Chunk:
        """Each row comes with its line, for the LineFault that the first bad cell raises."""
        layout, given = self.layout, len(rows)
        if layout.missing_target == "drop" and layout.target is not None:  # whatever their other cells hold
            rows = [(line, cells) for line, cells in rows if not is_missing(cells[layout.target])]
        numbers = np.empty((len(rows), len(self.numeric)))
        for at, (line, cells) in enumerate(rows):
            numbers[at] = [self._number(cells[position], position, line) for position in self.numeric]
            if layout.exposure is not None and self._forbids(EXPOSURE, numbers[at : at + 1])[0]:
                raise LineFault(line, self._fault(cells[layout.exposure], layout.exposure))
            for position in self.textual:
                word = self._word(cells[position], position)
                if not (self._is_word(word, position) if word else self._may_lack(position)):
                    raise LineFault(line, self._fault(cells[position], position))
        words = [Labels.of(self._word(cells[position], position) for _, cells in rows) for position in self.textual]
        chunk = self._chunk(numbers, words, digest)
        return replace(chunk, left_out=chunk.left_out + given - len(rows))

    def _matrix(self, batch: pa.RecordBatch, vectors: Mapping[int, np.ndarray]) -> np.ndarray:
        if not (self.converted or vectors):
            return to_matrix(batch, list(map(str, self.numeric)))
        positions, whole = np.array(self.numeric), np.empty((batch.num_rows, len(self.numeric)))
        is_plain = ~np.isin(positions, list(self.converted))
        for first, block in vectors.items():
            own = (first <= positions) & (positions < first + block.shape[1])
            whole[:, _run(np.flatnonzero(own))], is_plain = block[:, _run(positions[own] - first)], is_plain & ~own
        whole[:, is_plain] = to_matrix(batch, list(map(str, positions[is_plain])))
        for position, conversion in self.converted.items():
            whole[:, self.numeric.index(position)] = conversion.column(batch[str(position)])
        return whole

    def _chunk(self, numbers: np.ndarray, words: list[Labels], digest: int) -> Chunk:
        layout, rows, width = self.layout, len(numbers), len(self.numbers)
        lacking, whole, targets = None, None, slice(width, width + len(self._targets))
        if layout.missing == "drop":
            lacking = _gaps(numbers, words).any(1)
        elif layout.missing_target == "drop" and layout.target is not None:
            lacking = words[-1].gaps() if self._classify else np.isnan(numbers[:, targets]).any(1)
        if lacking is not None and lacking.any():
            whole = np.flatnonzero(~lacking)
            numbers, words = numbers[whole], [column[whole] for column in words]
        for (position, seen), column in zip(self._seen.items(), words, strict=False):
            seen.update(filter(None, column.levels))
            if len(seen) > one_hot.MAX_LEVELS:
                raise LineFault(0, one_hot.too_many_levels(layout, position))
        target: np.ndarray | Labels = np.zeros(len(numbers))
        if layout.target is not None:
            target = words.pop() if self._classify else numbers[:, targets if layout.more_targets else width].copy()
        splits = {role: words.pop() for role in layout.roles if role.splits}  # there is one at most
        roles = {
            role: hashes(splits[role]) if role.splits else numbers[:, self.numeric.index(position)].copy()
            for role, position in layout.roles.items()
        }
        return Chunk(
            numbers[:, :width], target, digest, roles, tuple(words), rows - len(numbers), splits.get(FOLD), whole
        )

    def _forbids(self, role: Role, numbers: np.ndarray) -> np.ndarray:
        """For each row of a matrix of the numeric columns."""
        layout, column = self.layout, self.numeric.index
        events = [column(at) for at in layout.targets if not self._classify]
        weights = None if layout.weight is None else numbers[:, column(layout.weight)]
        idle = says_nothing(numbers[:, events] if events else None, weights)
        return role.forbids(numbers[:, column(layout.roles[role])], self._training, idle)

    def _splits(self, position: int) -> bool:
        return self._roles[position].splits

    def _number(self, cell: str, position: int, line: int) -> float:
        conversion, role = self.converted.get(position), self._roles.get(position)
        number = conversion.number(cell) if conversion else local_number(cell, self.layout.decimal, self.layout.grouped)
        if number is not None and math.isfinite(number) and not (role and role.forbids(number, training=False)):
            return number
        if self._are_flags and position in self._targets and cell.lower() in ("true", "false"):
            return float(cell.lower() == "true")
        if is_missing(cell) and self._may_lack(position):
            return math.nan
        raise LineFault(line, self._fault(cell, position))

    def _word(self, cell: str, position: int) -> str:
        """The level or label that a cell stands for, or "" for a gap."""
        if is_missing(cell) and not self.layout.na_is_level(position):
            return ""
        if self.layout.decimal == "," and local_number(cell, ",") is not None:
            return cell.replace(",", ".")
        return plain_blanks(cell) if position in self._seen else cell

    def _is_word(self, word: str, position: int) -> bool:
        return is_label(word) or (position not in self._targets and word.isprintable() and "\ufffd" not in word)

    def _may_lack(self, position: int) -> bool:
        missing = self.layout.missing
        if position in self._targets and self.layout.missing_target != "auto":
            return True
        return missing == "drop" or (missing != "refuse" and self._is_feature(position))

    def _is_feature(self, position: int) -> bool:
        return position not in self._targets and position not in self._roles

    def _fault(self, cell: str, position: int) -> str:
        layout, key = self.layout, self.layout.key(position)
        start = f"{layout.subject(position)} {f'holds {quote(cell)}' if cell else 'is empty'}."
        numeric = position not in self.textual
        if "\ufffd" in cell:
            return f"{start} Save the file in UTF-8" + ", or set data.encoding" * self._training + "."
        if (conversion := self.converted.get(position)) and not is_missing(cell) and conversion.number(cell) is None:
            return f"{start} Make it {conversion.wanted}, or remove the line."
        if numeric and local_number(cell, layout.decimal) is None and looks_numeric(cell):
            marks = [mark for mark in ".," if local_number(cell, mark, grouped=True) is not None]
            if marks and layout.format == "table":
                way_out = ", or set data.decimal to point or comma" * self._training
                return f"{start} Write all numbers with one decimal mark and none between thousands{way_out}."
        if is_missing(cell):
            return f"{start} {self._gap_advice(cell, position)}."
        if role := self._roles.get(position):
            return f"{start} {role.advice(self._training)}"
        if position in self._targets and self._are_flags:
            return f"{start} Make it 0 or 1, as each of several labels must be."
        if position in self._targets and numeric and not looks_numeric(cell):
            return f"{start} Make it a number, choose another with data.target, or classify with problem=logistic."
        if position in self._targets or not numeric:
            return f"{start} Correct it, or remove the line."
        if not self._training:
            return f"{start} Make it a finite number, or remove the line."
        return (
            f"{start} Make it a finite number, leave the column out with data.drop=[{key}], "
            f"or one-hot encode it with data.categorical=[{key}]."
        )

    def _gap_advice(self, cell: str, position: int) -> str:
        key = self.layout.key(position)
        ways = ["Fill it" if position in self.textual else "Fill it with a finite number", "remove the line"]
        if position in self.converted:
            ways[0] = f"Fill it with {self.converted[position].wanted}"
        if position in self._targets and self._classify and cell:
            ways.append("rename the class")
        if self._training and not self._is_feature(position):
            ways.append("leave such rows out with data.missing=drop")
        elif self._training:
            ways[1:] = ["set data.missing to drop, mean or zero", f"leave the column out with data.drop=[{key}]"]
            if cell and position in self.textual:
                ways.append(f"make it a level with data.categorical=[{key}]")
        return f"{', '.join(ways[:-1])}, or {ways[-1]}"


def _run(index: np.ndarray) -> np.ndarray | slice:
    """A slice is many times as quick."""
    return slice(index[0], index[-1] + 1) if len(index) and (np.diff(index) == 1).all() else index


def _gaps(numbers: np.ndarray, words: Sequence[Labels]) -> np.ndarray:
    return np.column_stack([np.isnan(numbers), *(column.gaps() for column in words)])
