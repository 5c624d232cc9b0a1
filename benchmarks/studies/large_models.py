"""How time and memory grow with the rows, columns and classes of a large model, and a model of 10⁷ variables."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.problems import Problem
from benchmarks.runner import ROOT
from benchmarks.studies.memory import WORKERS, write_rows
from benchmarks.studies.scaling import GROWTH, growth
from benchmarks.studies.study import Plan, Table
from torch_adadmm.outputs.record import read_record

# Runs the command, and prints its process's peak in kilobytes.
MEASURED = "from torch_adadmm.cli.train import main; main(); import resource; print(resource.getrusage(0).ru_maxrss)"
SECONDS = 1800


def run(plan: Plan) -> Iterator[Table]:
    sizes = {
        "softmax, rows": ("embedding_softmax", (8_000, 256, 20), (80_000, 256, 20)),
        "softmax, columns": ("embedding_softmax", (16_000, 200, 20), (16_000, 2_000, 20)),
        "softmax, classes": ("embedding_softmax", (16_000, 256, 20), (16_000, 256, 200)),
        "clicks, rows": ("click_ridge", (200_000, 100_000), (2_000_000, 100_000)),
        "clicks, columns": ("click_ridge", (400_000, 100_000), (400_000, 1_000_000)),
    }

    def sized(name: str, rows: int, columns: int, *classes: int) -> Problem:
        return plan.resized(name, rows, columns, **dict(zip(["classes"], classes, strict=False)))

    yield Table(
        f"Ten times as many, on {WORKERS} workers, measured as in `scaling`. The sizes are rows × columns × classes.",
        ["growth", "to", *GROWTH],
        [
            [label, " × ".join(f"{n:,}" for n in more), *growth(sized(name, *less), sized(name, *more), plan.repeats)]
            for label, (name, less, more) in sizes.items()
        ],
    )
    yield _widest(plan.resized("click_ridge", 600_000, 10_000_000))


def _widest(problem: Problem) -> Table:
    with tempfile.TemporaryDirectory(prefix="adadmm-benchmark-") as name:
        rows, folder = Path(name, "rows.svm"), Path(name, "run")
        write_rows(problem, str(rows))
        keys = "problem=logistic", "problem.l1_ratio=0", f"problem.alpha={problem.alpha:.20f}", f"workers={WORKERS}"
        command = [sys.executable, "-c", MEASURED, *keys, f"data.path='{rows}'", f"output_dir='{folder}'"]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=SECONDS, check=True)
        record = read_record(folder / "result.json")
    return Table(
        f"`adadmm` on a click log of {len(problem.y):,} rows, with a ridge and {WORKERS} worker processes.",
        ["variables", "status", "`solve_seconds`", "the master's peak, GB"],
        [[problem.x.shape[1], record.status, record.solve_seconds or 0, 1024 * int(done.stdout.split()[-1]) / 1e9]],
    )
