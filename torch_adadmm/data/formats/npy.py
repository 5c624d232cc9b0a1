"""NumPy's .npy and .npz files, read as a table without a header. Nothing is unpickled."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_adadmm.data.cells import is_label, is_missing, quote
from torch_adadmm.data.chunk import Chunk, digest_of
from torch_adadmm.data.formats.compression import compression_of, unpacked
from torch_adadmm.data.labels import Labels, label_text
from torch_adadmm.data.layout import Layout, choose_columns
from torch_adadmm.data.limits import most_features
from torch_adadmm.data.roles import FOLD, WEIGHT, Role
from torch_adadmm.data.source import Source
from torch_adadmm.data.splits import hashes
from torch_adadmm.errors import InputError

BLOCK_ENTRIES = 1 << 20
_FEATURE_KEYS, _TARGET_KEYS = ("x", "data", "features", "arr_0"), ("y", "target", "labels", "label", "arr_1")
_SPARSE_KEYS = {"format", "shape", "data"}  # as scipy.sparse.save_npz writes them
_FILL, _DROP = "set data.missing to drop, mean or zero", "leave such rows out with data.missing=drop"


@dataclass(frozen=True)
class Arrays:
    path: Path
    matrix: Any  # (rows, columns): an array, which may be mapped, or a CSR matrix
    last: np.ndarray | None  # (rows,): a vector that was saved beside it, and counts as one more column
    training: bool = False  # so that a message may advise the keys of a run

    @property
    def columns(self) -> int:
        return int(self.matrix.shape[1]) + (self.last is not None)

    def chunks(
        self, layout: Layout, features: list[int], classify: bool, share: int = 0, shares: int = 1
    ) -> Iterator[Chunk]:
        """An equal share of the rows, in the columns at the positions `features`."""
        rows, width = self.matrix.shape
        if self.last is not None and width in features:
            raise InputError(f"{self.path} holds its target as an array of its own. Remove data.target.")
        begin, end = ((rows * edge + shares - 1) // shares for edge in (share, share + 1))
        step = max(1, BLOCK_ENTRIES * rows // max(1, self.matrix.size))
        positions = np.array(features)
        for start in range(begin, end, step):
            block = slice(start, min(start + step, end))
            yield self._chunk(block, layout, positions, classify)

    def _chunk(self, block: slice, layout: Layout, positions: np.ndarray, classify: bool) -> Chunk:
        drops, rows = layout.missing == "drop", block.stop - block.start
        values = self._floats(self.matrix[block][:, positions], block, positions, layout.missing != "refuse", _FILL)
        target = self._target(block, layout.target, classify, drops or layout.missing_target == "drop")
        roles = {role: self._role(block, role, position, drops) for role, position in layout.roles.items()}
        lacking = _gaps(target)
        if drops:
            lacking |= np.any([_rows_with_nan(values), *map(_gaps, roles.values())], axis=0)
        if lacking.any():
            kept = np.flatnonzero(~lacking)
            values, target, roles = values[kept], target[kept], {role: column[kept] for role, column in roles.items()}
        numbers = {role: hashes(column) if isinstance(column, Labels) else column for role, column in roles.items()}
        digest, folds = digest_of(_row_bytes(values, target, numbers)), roles.get(FOLD)
        assert not isinstance(folds, np.ndarray)
        return Chunk(values, target, digest, numbers, left_out=rows - values.shape[0], folds=folds)

    def _role(self, block: slice, role: Role, position: int, may_lack: bool) -> np.ndarray | Labels:
        column = self._column(block, position)
        if column.dtype.kind in "US":
            raise InputError(f"{self.path}: column {position}, the {role.name}, holds words. Save numbers.")
        numbers = self._numbers(block, position, may_lack, _DROP)
        if role.splits:  # from the array's own type, in which long identifiers and float32 keep their digits
            distinct, codes = np.unique(column, return_inverse=True)
            return Labels(tuple("" if is_missing(level) else level for level in distinct.astype(str).tolist()), codes)
        if (wrong := role.forbids(numbers, self.training)).any():
            fault = f"column {position}, the {role.name}, is {'negative' if numbers[wrong][0] else 0}."
            raise self._error(block.start + wrong.argmax(), f"{fault} {role.advice(self.training)}")
        return numbers

    def _target(self, block: slice, position: int | None, classify: bool, may_lack: bool) -> np.ndarray | Labels:
        """A gap is NaN, or the label ""."""
        if position is None:
            return np.zeros(block.stop - block.start)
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

    def _column(self, block: slice, position: int) -> np.ndarray:
        if self.last is not None and position == self.matrix.shape[1]:
            return self.last[block]
        column = self.matrix[block][:, [position]]
        return np.ravel(column if isinstance(column, np.ndarray) else column.toarray())

    def _numbers(self, block: slice, position: int, may_lack: bool, way_out: str) -> np.ndarray:
        column = self._column(block, position)
        if column.dtype.kind in "US":
            raise InputError(f"{self.path}: the target holds words. Save numbers, or classify with problem=logistic.")
        return np.ravel(self._floats(column[:, None], block, np.array([position]), may_lack, way_out))

    def _floats(self, values: Any, block: slice, positions: np.ndarray, may_lack: bool, way_out: str) -> Any:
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
        return InputError(f"{self.path}, row {row} (from 0): {message}")


def read_npy(path: Path, source: Source, share: int, shares: int) -> tuple[Layout, list[Chunk]]:
    arrays = replace(open_arrays(path), training=True)
    if source.categorical:
        raise InputError(f"{path} holds NumPy arrays, whose columns stay as they are. Remove data.categorical.")
    layout = choose_columns(source, str(path), Layout("npy", arrays.columns))
    if arrays.last is not None and not source.supervised:
        layout = replace(layout, dropped=tuple(sorted({*layout.dropped, arrays.columns - 1})))
    layout = replace(layout, missing=source.missing, missing_target=source.missing_target)
    chunks = arrays.chunks(layout, layout.feature_positions(), source.classify, share, shares)
    return layout, [chunk.releasable() for chunk in chunks]


def open_arrays(path: Path) -> Arrays:
    try:
        with warnings.catch_warnings(action="ignore"):
            matrix, last = _load(path)
    except InputError:
        raise
    except Exception as error:  # zipfile, numpy and scipy raise a dozen kinds, depending on the byte that is wrong
        if "pickle" in str(error) or "Python objects" in str(error):
            raise InputError(
                f"{path} holds Python objects, which are not safe to load. Save arrays of numbers, by astype(float)."
            ) from None
        raise InputError(f"{path} is a damaged NumPy file. Save or copy it again.") from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or not matrix.shape[1]:
        raise InputError(
            f"{path} holds an array of shape {matrix.shape} and type {matrix.dtype.name}. "
            "Save a matrix of real numbers, with one row a sample."
        )
    if matrix.shape[1] > (limit := most_features(path.stat().st_size)) + 1:
        raise InputError(f"{path} has more columns than {limit:,}, the limit for data of this size. Keep fewer.")
    if last is not None:
        if last.shape not in ((matrix.shape[0],), (matrix.shape[0], 1)) or last.dtype.kind not in "biufUS":
            raise InputError(
                f"{path} holds {matrix.shape[0]:,} rows, but a target of shape {last.shape} and type "
                f"{last.dtype.name}. Save one number or label a row."
            )
        last = last.ravel()
    return Arrays(path, matrix, last)


def _load(path: Path) -> tuple[Any, np.ndarray | None]:
    compression = compression_of(path)
    if compression is None:  # mapped, so that a worker touches only its own rows
        return np.load(path, mmap_mode="r", allow_pickle=False), None
    if compression != "zip":
        with unpacked(path, compression) as stream:
            return np.lib.format.read_array(_Unseekable(stream), allow_pickle=False), None
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        keys = {key.lower(): key for key in archive.files}
        last = next((archive[keys[key]] for key in _TARGET_KEYS if key in keys), None)
        if set(keys) >= _SPARSE_KEYS:
            return _sparse(path, archive), last
        if len(keys) == 1:
            return archive[archive.files[0]], None
        matrix = next((archive[keys[key]] for key in _FEATURE_KEYS if key in keys), None)
        if matrix is None or last is None:
            names = ", ".join(map(quote, archive.files[:8]))
            raise InputError(f"{path} holds the arrays {names}. Save the data with numpy.savez(file, X=X, y=y).")
        return matrix, last


class _Unseekable:
    """Hides the stream's file, from which numpy would read the compressed bytes."""

    def __init__(self, stream: Any) -> None:
        self.read = stream.read


def _sparse(path: Path, archive: Mapping[str, np.ndarray]) -> Any:
    from scipy.sparse import csr_array, load_npz

    if archive["shape"].max() > (limit := most_features(path.stat().st_size)) + 1:
        raise InputError(f"{path} has more rows or columns than {limit:,}, the limit for its size. Keep fewer.")
    matrix = load_npz(path)
    if hasattr(matrix, "check_format"):  # an index out of range would crash scipy's compiled code
        matrix.check_format(full_check=True)
    matrix = csr_array(matrix)
    return csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)


def _gaps(column: np.ndarray | Labels) -> np.ndarray:
    return column.gaps() if isinstance(column, Labels) else np.isnan(column)


def _rows_with_nan(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return np.asarray(np.isnan(values).any(axis=1))
    return np.diff(np.append(0, np.isnan(values.data).cumsum())[values.indptr]) > 0


def _row_bytes(values: Any, target: np.ndarray | Labels, roles: Mapping[Role, np.ndarray]) -> Iterator[bytes]:
    weights, others = roles.get(WEIGHT), [column for role, column in roles.items() if role != WEIGHT]
    targets = [target.levels[code] for code in target.codes] if isinstance(target, Labels) else target.tolist()
    for row, label in enumerate(targets):
        if isinstance(values, np.ndarray):
            cells = values[row].tobytes()
        else:
            span = slice(*values.indptr[row : row + 2])
            cells = values.indices[span].tobytes() + values.data[span].tobytes()
        for column in others:
            cells += column[row].tobytes()
        yield cells + f"{label} {weights is None or weights[row]}".encode(errors="replace")
