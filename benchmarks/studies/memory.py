"""The peak memory of worker processes, as Linux counts it."""

import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from benchmarks.problems import Problem
from benchmarks.studies.fits import fit, settings_for
from benchmarks.studies.generated import dense_problem, sparse_problem
from torch_adadmm.data import Source
from torch_adadmm.problems.train import train
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.result import WorkerReport

WORKERS = 2
BLOCK_ROWS = 10_000


class Peak(Observer):
    """Looks at each certificate, the last of which comes just before the workers end."""

    bytes = 0

    def started(self, resolved: Mapping[str, float | int | str], workers: Sequence[WorkerReport]) -> None:
        self._files = [Path(f"/proc/{worker.pid}/status") for worker in workers]

    def certified(self, iteration: int, scalars: Mapping[str, float]) -> None:
        self.bytes = 1024 * max(int(re.findall(r"VmHWM:\s*(\d+)", file.read_text())[0]) for file in self._files)


def held_bytes(problem: Problem, from_file: bool = False, replicas: int = 1) -> int:
    """The largest worker's peak, less that on a tiny problem: imported code becomes resident only as it is used."""
    tiny = dense_problem(400, 20) if isinstance(problem.x, np.ndarray) else sparse_problem(400, 20, 5)
    return _peak(problem, from_file, replicas) - _peak(tiny, from_file, replicas)


def _peak(problem: Problem, from_file: bool, replicas: int) -> int:
    peak = Peak()
    if not from_file:
        fit(problem, WORKERS, "processes", peak, replicas=replicas)
        return peak.bytes
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "rows"))
        write_rows(problem, path)
        train(Source(path, classify=True), settings_for(problem, WORKERS, "processes", replicas=replicas), peak)
    return peak.bytes


def write_rows(problem: Problem, path: str) -> None:
    if isinstance(problem.x, np.ndarray):
        columns = {f"x{number}": column.astype(np.float32) for number, column in enumerate(np.transpose(problem.x))}
        csv.write_csv(pa.table(columns | {"y": problem.y}), path)
        return
    # LIBSVM format. scikit-learn's writer takes minutes at these sizes.
    with Path(path).open("w") as file:
        for start in range(0, len(problem.y), BLOCK_ROWS):
            x, y = problem.x[start : start + BLOCK_ROWS], problem.y[start : start + BLOCK_ROWS]
            indices, values = (pa.array(array).cast("string") for array in (x.indices + 1, x.data.astype(np.float32)))
            pairs = pa.ListArray.from_arrays(x.indptr, compute.binary_join_element_wise(indices, values, ":"))
            lines = compute.binary_join(pairs, " ").to_pylist()
            file.writelines(f"{label:g} {line}\n" for label, line in zip(y, lines, strict=True))
