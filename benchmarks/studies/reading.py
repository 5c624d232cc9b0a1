"""How long the workers take to load a large CSV file, beside pyarrow's own reader."""

import io
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from threading import Barrier

import numpy as np
import pyarrow
from pyarrow import csv

from benchmarks.studies.study import Plan, Table
from torch_adadmm.data import Source, agree, read_part

BYTES = 10**9
COLUMNS = 50
WORKERS = 2
Reader = Callable[[Path, int], object]


def run(plan: Plan) -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        _write(path, plan.scaled(BYTES))
        size = path.stat().st_size
        runs = [(_timed(_by_pyarrow, path, 1), _timed(_by_a_worker, path, WORKERS)) for _ in range(plan.repeats)]
    theirs, ours = (np.array([median(run[side][at] for run in runs) for at in (0, 1)]) for side in (0, 1))
    yield Table(
        f"Loading a CSV file of {size / 1e6:,.0f} MB and {COLUMNS} columns from the page cache, on {WORKERS} cores. "
        f"The workers end with checked, row-major matrices, and pyarrow with its table. The median of {plan.repeats}.",
        ["reader", "seconds", "CPU seconds", "MB/s", "time over pyarrow's"],
        [
            [name, *times, size / times[0] / 1e6, times[0] / theirs[0]]
            for name, times in (("pyarrow.csv.read_csv", theirs), (f"{WORKERS} workers", ours))
        ],
    )


def _write(path: Path, size: int) -> None:
    rows = io.BytesIO()
    np.savetxt(rows, np.random.default_rng(0).normal(size=(2000, COLUMNS)), "%.6f", ",")
    with path.open("wb") as file:
        file.write(",".join(f"x{column}" for column in range(COLUMNS)).encode() + b"\n")
        while file.tell() < size:
            file.write(rows.getbuffer())
        file.flush()
        os.fsync(file.fileno())  # or the first reader competes with the write-back


def _timed(read: Reader, path: Path, processes: int) -> tuple[float, float]:
    """Wall and CPU seconds, in new processes so that no reader finds memory ready. Their start is not timed."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(processes, context) as pool:
        barrier = manager.Barrier(processes)
        jobs = [pool.submit(_clocked, read, path, number, barrier) for number in range(processes)]
        walls, cpus = zip(*(job.result() for job in jobs), strict=True)
    return max(walls), sum(cpus)


def _clocked(read: Reader, path: Path, number: int, barrier: Barrier) -> tuple[float, float]:
    barrier.wait(timeout=300)
    wall, cpu = time.perf_counter(), time.process_time()
    loaded = read(path, number)
    seconds = time.perf_counter() - wall, time.process_time() - cpu
    del loaded  # only now, as freeing it is no part of loading
    return seconds


def _by_pyarrow(path: Path, number: int) -> object:
    pyarrow.set_cpu_count(WORKERS)
    return csv.read_csv(path)


def _by_a_worker(path: Path, number: int) -> object:
    source = Source(str(path), classify=False)
    part = read_part(source, number, WORKERS)
    return part.encode(agree([part.summary], source))  # on a table of numbers, all parts give the same columns
