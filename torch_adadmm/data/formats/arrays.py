"""Files of arrays, read as a table without a header. Those that can be are mapped, and their rows are not copied."""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from torch_adadmm.data.cells import is_label, is_missing, quote
from torch_adadmm.data.chunk import Chunk, digest_of
from torch_adadmm.data.formats.array_names import Loaded
from torch_adadmm.data.formats.npy import load_npy
from torch_adadmm.data.formats.safetensors import load_safetensors
from torch_adadmm.data.formats.sniff import is_safetensors
from torch_adadmm.data.labels import Labels, label_text
from torch_adadmm.data.layout import Layout, choose_columns
from torch_adadmm.data.limits import most_features
from torch_adadmm.data.pieces import is_narrow, note_mapped_file
from torch_adadmm.data.roles import FOLD, WEIGHT, Role, says_nothing
from torch_adadmm.data.source import Source
from torch_adadmm.data.splits import hashes
from torch_adadmm.errors import InputError

BLOCK_ENTRIES = 1 << 20
_FILL, _DROP = "set data.missing to drop, mean or zero", "leave such rows out with data.missing=drop"


@dataclass(frozen=True)
class Arrays:
    path: Path
    matrix: Any  # (rows, columns): an array, which may be mapped, or a CSR matrix
    last: np.ndarray | None  # (rows, targets): what was saved beside it, and counts as further columns
    training: bool = False  # so that a message may advise the keys of a run
    first_row: int = 0  # in the file, for messages

    @property
    def columns(self) -> int:
        return int(self.matrix.shape[1]) + (0 if self.last is None else self.last.shape[1])

    def chunks(
        self, layout: Layout, features: list[int], classify: bool, share: int = 0, shares: int = 1
    ) -> Iterator[Chunk]:
        """An equal share of the rows, in the columns at the positions `features`."""
        rows, width = self.matrix.shape
        if max(features, default=0) >= width:
            raise InputError(f"{self.path} holds its target as an array of its own. Remove data.target.")
        begin, end = (first_row(rows, edge, shares) for edge in (share, share + 1))
        step = max(1, BLOCK_ENTRIES * rows // max(1, self.matrix.size + (0 if self.last is None else self.last.size)))
        for start in range(begin, end, step):
            yield self.chunk(slice(start, min(start + step, end)), layout, features, classify)

    def chunk(self, block: slice, layout: Layout, features: list[int], classify: bool) -> Chunk:
        drops, stored = layout.missing == "drop", _columns(self.matrix[block], features)
        values = self._floats(stored, block, features, layout.missing != "refuse", _FILL)
        target = self._target(block, layout.targets, classify, drops or layout.missing_target != "auto")
        roles: dict[Role, np.ndarray | Labels] = {}
        for role, position in layout.roles.items():  # the weight comes first
            events = target if layout.targets and not classify else None
            idle = says_nothing(cast(np.ndarray | None, events), cast(np.ndarray | None, roles.get(WEIGHT)))
            roles[role] = self._role(block, role, position, drops, idle)
        lacking, kept = _gaps(target) & (layout.missing_target != "keep"), None
        if drops:
            lacking |= np.any([_rows_with_nan(values), *map(_gaps, roles.values())], axis=0)
        if lacking.any():
            kept = np.flatnonzero(~lacking)
            values, stored, target = values[kept], stored[kept], target[kept]
            roles = {role: column[kept] for role, column in roles.items()}
        numbers = {role: hashes(column) if isinstance(column, Labels) else column for role, column in roles.items()}
        digest, folds = digest_of(_row_bytes(values, target, numbers)), roles.get(FOLD)
        assert not isinstance(folds, np.ndarray)
        if isinstance(stored, np.ndarray) and (is_narrow(stored.dtype) or stored.dtype == np.float64):
            values = stored if stored.flags.aligned and stored.strides[1] == stored.itemsize else stored.copy()
        return Chunk(values, target, digest, numbers, left_out=int(lacking.sum()), folds=folds, kept=kept)

    def _role(
        self, block: slice, role: Role, position: int, may_lack: bool, idle: np.ndarray | bool
    ) -> np.ndarray | Labels:
        column = self._column(block, position)
        if column.dtype.kind in "US":
            raise InputError(f"{self.path}: column {position}, the {role.name}, holds words. Save numbers.")
        numbers = self._numbers(block, position, may_lack, _DROP)
        if role.splits:  # from the array's own type, in which long identifiers and float32 keep their digits
            distinct, codes = np.unique(column, return_inverse=True)
            return Labels(tuple("" if is_missing(level) else level for level in distinct.astype(str).tolist()), codes)
        if (wrong := role.forbids(numbers, self.training, idle)).any():
            fault = f"column {position}, the {role.name}, is {'negative' if numbers[wrong][0] else 0}."
            raise self._error(block.start + wrong.argmax(), f"{fault} {role.advice(self.training)}")
        return numbers

    def _target(self, block: slice, positions: Sequence[int], classify: bool, may_lack: bool) -> np.ndarray | Labels:
        """A gap is NaN, or the label "". Several targets are numbers, in their own type if that is a short one."""
        if not positions:
            return np.zeros(block.stop - block.start)
        if len(positions) > 1:
            stored = self._several(block, positions)
            numbers = self._floats(stored, block, positions, may_lack, _DROP)
            return (
                stored
                if stored.dtype.name in ("float32", "bool", "uint8", "int8") and stored.dtype.isnative
                else numbers
            )
        (position,) = positions
        column = self._column(block, position)
        if not classify or column.dtype.kind not in "US":
            column = self._numbers(block, position, may_lack, _DROP)
        if not classify:
            return column
        distinct, codes = np.unique(column, return_inverse=True)
        levels = [label_text(x.decode(errors="replace") if isinstance(x, bytes) else x) for x in distinct.tolist()]
        for code, level in enumerate(levels):
            if may_lack and is_missing(level):
                levels[code] = ""
            elif not is_label(level):
                row = block.start + (codes == code).argmax()
                raise self._error(row, f"the label is {quote(level)}. Fill it, or remove the row.")
        return Labels(tuple(levels), codes)

    def _several(self, block: slice, positions: Sequence[int]) -> np.ndarray:
        width = self.matrix.shape[1]
        if self.last is not None and min(positions) >= width:
            columns = _columns(self.last[block], [position - width for position in positions])
        else:
            columns = np.column_stack([self._column(block, position) for position in positions])
        if columns.dtype.kind in "US":
            raise InputError(f"{self.path}: several targets must be numbers, and these are words.")
        return np.asarray(columns)

    def _column(self, block: slice, position: int) -> np.ndarray:
        if self.last is not None and position >= self.matrix.shape[1]:
            return self.last[block, position - self.matrix.shape[1]]
        column = self.matrix[block][:, [position]]
        return np.ravel(column if isinstance(column, np.ndarray) else column.toarray())

    def _numbers(self, block: slice, position: int, may_lack: bool, way_out: str) -> np.ndarray:
        column = self._column(block, position)
        if column.dtype.kind in "US":
            raise InputError(f"{self.path}: the target holds words. Save numbers, or classify with problem=logistic.")
        return np.ravel(self._floats(column[:, None], block, [position], may_lack, way_out))

    def _floats(self, values: Any, block: slice, positions: Sequence[int], may_lack: bool, way_out: str) -> Any:
        """Refuses what is infinite, and unless `may_lack` a NaN too, for which `way_out` is the advice."""
        with np.errstate(all="ignore"):
            if dense := isinstance(values, np.ndarray):
                values = np.array(values, np.float64, order="C")
            else:
                values = values.astype(np.float64)
                values.sum_duplicates()
        stored = values if dense else values.data
        if (wrong := np.isinf(stored) if may_lack else ~np.isfinite(stored)).any():
            at = int(wrong.argmax())
            if dense:
                row, column = divmod(at, values.shape[1])
            else:
                row, column = int(np.searchsorted(values.indptr, at, "right")) - 1, values.indices[at]
            fault = "is not a finite number. Fill it, or remove the row."
            if np.isnan(stored.flat[at]) and self.training:
                fault = f"is NaN. Fill it, or {way_out}."
            raise self._error(block.start + row, f"column {positions[column]} {fault}")
        return values

    def _error(self, row: int | np.integer, message: str) -> InputError:
        return InputError(f"{self.path}, row {self.first_row + row} (from 0): {message}")


def read_arrays(path: Path, source: Source, share: int, shares: int) -> tuple[Layout, list[Chunk]]:
    arrays = replace(open_arrays(path), training=True)
    if source.categorical:
        raise InputError(f"{path} holds arrays, whose columns stay as they are. Remove data.categorical.")
    beside = tuple(range(arrays.matrix.shape[1], arrays.columns))
    if source.supervised and source.target is None and len(beside) > 1:
        source = replace(source, target=beside)
    layout = choose_columns(source, str(path), Layout("npy", arrays.columns))
    if not source.supervised or set(layout.targets) & set(beside):
        layout = replace(layout, dropped=tuple(sorted({*layout.dropped, *beside}.difference(layout.targets))))
    layout = replace(layout, missing=source.missing, missing_target=source.missing_target)
    chunks = arrays.chunks(layout, layout.feature_positions(), source.classify, share, shares)
    return layout, [chunk.releasable() for chunk in chunks]


def first_row(rows: int, share: int, shares: int) -> int:
    return (rows * share + shares - 1) // shares


def open_arrays(path: Path) -> Arrays:
    matrix, last = _load(path, only_targets=False)
    if matrix.ndim != 2 or not _holds_numbers(matrix) or not matrix.shape[1]:
        raise InputError(
            f"{path} holds an array of shape {matrix.shape} and type {matrix.dtype.name}. "
            "Save a matrix of real numbers, with one row a sample."
        )
    if matrix.shape[1] > (limit := most_features(path.stat().st_size)) + 1:
        raise InputError(f"{path} has more columns than {limit:,}, the limit for data of this size. Keep fewer.")
    if last is not None and not (_holds_targets(last) and len(last) == matrix.shape[0]):
        raise InputError(
            f"{path} holds {matrix.shape[0]:,} rows, but a target of shape {last.shape} and type "
            f"{last.dtype.name}. Save a number or a label for each row, or a row of numbers."
        )
    return Arrays(path, matrix, last if last is None or last.ndim == 2 else last[:, None])


def open_targets(path: Path) -> np.ndarray:
    """(rows, targets)"""
    values = _load(path, only_targets=True)[0]
    values = values if isinstance(values, np.ndarray) else values.toarray()
    if not _holds_targets(values):
        raise InputError(
            f"{path} holds an array of shape {values.shape} and type {values.dtype.name}. "
            "Save a number or a label for each row, or a row of numbers."
        )
    return values if values.ndim == 2 else values[:, None]


def _load(path: Path, only_targets: bool) -> Loaded:
    note_mapped_file()
    with warnings.catch_warnings(action="ignore"):
        return (load_safetensors if is_safetensors(path) else load_npy)(path, only_targets)


def _holds_numbers(array: Any) -> bool:
    return array.dtype.kind in "biuf" or array.dtype.name == "bfloat16"


def _holds_targets(array: np.ndarray) -> bool:
    return array.ndim in (1, 2) and 0 not in array.shape[1:] and (_holds_numbers(array) or array.dtype.kind in "US")


def _columns(rows: Any, positions: Sequence[int]) -> Any:
    """A view, if they follow each other."""
    first = positions[0] if positions else 0
    is_run = list(positions) == list(range(first, first + len(positions)))
    return rows[:, first : first + len(positions)] if is_run else rows[:, np.array(positions)]


def _gaps(column: np.ndarray | Labels) -> np.ndarray:
    return (
        column.gaps()
        if isinstance(column, Labels)
        else _rows_with_nan(column.reshape(len(column), math.prod(column.shape[1:])))
    )


def _rows_with_nan(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return np.asarray(np.isnan(values).any(axis=1))
    return np.diff(np.append(0, np.isnan(values.data).cumsum())[values.indptr]) > 0


def _row_bytes(values: Any, target: np.ndarray | Labels, roles: Mapping[Role, np.ndarray]) -> Iterator[bytes]:
    weights, others = roles.get(WEIGHT), [column for role, column in roles.items() if role != WEIGHT]
    if isinstance(target, Labels):
        targets: list[Any] = [target.levels[code] for code in target.codes]
    else:
        targets = (
            target.tolist()
            if target.ndim == 1
            else [zlib.crc32(row) for row in np.array(target, np.float64, order="C")]
        )
    for row, label in enumerate(targets):
        if isinstance(values, np.ndarray):
            cells = values[row].tobytes()
        else:
            span = slice(*values.indptr[row : row + 2])
            cells = values.indices[span].tobytes() + values.data[span].tobytes()
        for column in others:
            cells += column[row].tobytes()
        yield cells + f"{label} {weights is None or weights[row]}".encode(errors="replace")
