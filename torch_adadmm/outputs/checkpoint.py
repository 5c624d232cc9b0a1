"""The checkpoint's file: the best point of each solve, its further state, and the identity of the run."""

import io
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_adadmm.errors import InputError
from torch_adadmm.outputs.atomic import replacing
from torch_adadmm.outputs.identity import Identity
from torch_adadmm.outputs.state_arrays import from_arrays, to_arrays
from torch_adadmm.run.result import Snapshot, SparsePoint

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    identity: Identity
    snapshot: Snapshot


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    identity, points = checkpoint.identity, checkpoint.snapshot.points
    path.parent.mkdir(exist_ok=True)
    with replacing(path, durable=True) as file:
        np.savez(
            file,
            format_version=np.array(FORMAT_VERSION),
            settings=np.array(json.dumps(identity.settings).encode()),
            data=np.array(json.dumps(identity.data).encode()),
            data_fingerprint=np.array(identity.fingerprint or ""),
            iterations=np.array(checkpoint.snapshot.iterations, dtype=np.int64),
            sizes=np.array([point.size for point in points], dtype=np.int64),
            nonzeros=np.array([len(point.indices) for point in points], dtype=np.int64),
            indices=np.concatenate([np.zeros(0, dtype=np.int64), *(point.indices for point in points)]),
            values=np.concatenate([np.zeros(0), *(point.values for point in points)]),
            **(to_arrays(checkpoint.snapshot.state) if checkpoint.snapshot.state else {}),
        )


def read_checkpoint(path: Path) -> Checkpoint:
    content = io.BytesIO(path.read_bytes())
    try:
        with np.load(content, allow_pickle=False) as file:
            if int(file["format_version"]) <= FORMAT_VERSION:
                settings, data = (dict(json.loads(file[key].item())) for key in ("settings", "data"))
                return Checkpoint(Identity(settings, data, str(file["data_fingerprint"])), _snapshot(dict(file)))
    except Exception:  # zipfile and numpy raise a dozen kinds, depending on the byte that is wrong
        raise InputError(f"{path} is damaged, or is not a checkpoint from adadmm. Remove it to start afresh.") from None
    raise InputError(f"{path} is from a newer release. Upgrade torch-adadmm, or remove it to start afresh.")


def _snapshot(arrays: dict[str, np.ndarray]) -> Snapshot:
    iterations = int(arrays["iterations"])
    sizes, counts, indices = (arrays[key].astype(np.int64, casting="safe") for key in ("sizes", "nonzeros", "indices"))
    values = arrays["values"].astype(np.float64, casting="safe")
    limits = np.repeat(sizes, counts)
    if not (indices.shape == values.shape == limits.shape and iterations >= 0):
        raise ValueError("The arrays do not fit together.")
    if not ((indices >= 0) & (indices < limits) & np.isfinite(values)).all():
        raise ValueError("An entry is out of range.")
    spans = (slice(end - count, end) for count, end in zip(counts, np.cumsum(counts), strict=True))
    points = (SparsePoint(int(size), indices[span], values[span]) for size, span in zip(sizes, spans, strict=True))
    return Snapshot(iterations, tuple(points), from_arrays(arrays, sizes))
