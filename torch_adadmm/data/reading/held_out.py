"""Rows that a run is scored on and does not train on: those of data.test_path and of data.validation_path."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torch_adadmm.data.cells import quote
from torch_adadmm.data.inference.schema import Schema
from torch_adadmm.data.pieces import RowPieces, adjoined, file_of
from torch_adadmm.data.reading.new_rows import NewRows
from torch_adadmm.data.reading.part import Rows
from torch_adadmm.errors import InputError

log = logging.getLogger(__name__)


def read_held_out(path: Path, targets: Path | None, schema: Schema, key: str) -> tuple[list[Rows], str]:
    """The blocks, and their fingerprint. `key` is test or validation."""
    rows = NewRows(
        path, schema.layout, schema.feature_names(), schema.classes, True, targets=targets, names=schema.targets
    )
    if rows.layout.target is None and schema.layout.target is not None:
        other_way = ", or leave out data.test_path and use adadmm-predict" * (key == "test")
        raise InputError(
            f"{path} lacks the target, {schema.layout.column(schema.layout.target)}, so it cannot be scored. "
            f"Add it, name its file with data.{key}_target_path{other_way}."
        )
    blocks = list(rows)
    if rows.target_fault:
        raise rows.target_fault
    if rows.stranger is not None:
        raise InputError(
            f"{path} has the label {quote(rows.stranger)}, which no training row has. "
            "Remove those rows, or train on some of them."
        )
    if rows.sheet_remark:
        log.info("%s", rows.sheet_remark)
    if rows.unseen:
        log.warning("%s", rows.unseen)
    return blocks, f"{rows.digest:x}"


def joined(blocks: Sequence[Rows]) -> Rows:
    """A row without exposure is predicted as 0 whatever the model, so it gets no weight."""
    from scipy import sparse

    parts = [block.features for block in blocks]
    if all(isinstance(part, np.ndarray) for part in parts):
        runs = adjoined(parts)
        features = (
            RowPieces(runs)
            if len({run.dtype for run in runs}) == 1 and all(map(file_of, runs))
            else np.concatenate(parts, dtype=np.float64)
        )
    else:
        features = sparse.vstack(list(map(sparse.csr_array, parts)), "csr")
    offsets = np.concatenate([block.offsets_or_zeros() for block in blocks])
    weights = np.concatenate([block.weights_or_ones() for block in blocks]) * np.isfinite(offsets)
    shifts = None if blocks[0].offsets is None else np.nan_to_num(offsets, neginf=0.0)
    return Rows(features, np.concatenate([block.target for block in blocks]), weights, offsets=shifts)
