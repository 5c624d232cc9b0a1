"""What the user sees: log lines and a progress bar on stderr, and the summary on stdout."""

import logging
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tqdm import tqdm

from torch_adadmm.outputs.inert import printable
from torch_adadmm.outputs.record import Record
from torch_adadmm.outputs.summary import Entry, held_out, score_names
from torch_adadmm.prediction.metrics import NAMES

RESIDUALS = {"kkt_residual": "KKT", "stationary_point": "stationarity"}  # the certificates that are no duality gap


class ConsoleLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):  # stderr may be a file on a full disk
            tqdm.write(prefix + printable(record.getMessage()), file=sys.stderr)


def say(text: str) -> None:
    with suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


def remark(record: Record) -> str | None:
    """What must be said of a run that did not converge."""
    if record.status in ("max_iter", "time_limit"):
        return f"warning: {record.message}"  # it gives the gap that was reached
    return None if record.status == "converged" else f"{record.status}: {record.message}"


def summary(record: Record, folder: Path) -> str:
    lines = [f"{record.status} at iteration {record.iterations:,} ({record.rounds:,.1f} rounds a worker)"]
    if record.objective is not None:
        measure = f"{RESIDUALS[record.certificate]} residual" if record.certificate in RESIDUALS else "gap"
        lines += [
            f"  objective  {record.objective:.10g} ({measure} {_figure(record.gap, '.2g')})",
            f"  nonzeros   {record.nonzeros:,} of {_coefficients(record)}, at {_alphas(record)}",
        ]
    for label, figures, digits in (("cv score ", record.cv, ".3g"), ("held out ", record.test, ".5g")):
        if figures:
            scores = (f"{NAMES.get(key, key)} {_figure(figures[key], digits)}" for key in figures if key != "rows")
            lines.append(f"  {label}  {', '.join(scores)}, on {figures['rows']:,.0f} rows")
    proving = f"{record.proof_seconds:.3f} to prove, " if record.proof_seconds else ""
    lines += [
        f"  seconds    {record.solve_seconds:.3f} to solve, {proving}{record.total_seconds:.1f} in all",
        f"  folder     {printable(str(folder))}",
    ]
    return "\n".join(lines)


def sweep_table(entries: Sequence[Entry]) -> str:
    names = score_names(entries)
    rows = [("job", "status", "method", "objective", "gap", "nonzeros", "iterations", "seconds", *names)]
    for entry in entries:
        record = entry.record
        kind = f" ({RESIDUALS[record.certificate]})" if record.certificate in RESIDUALS else ""
        figures = _figure(record.objective, ".8g"), _figure(record.gap, ".2g") + kind, _figure(record.nonzeros, ",")
        costs = f"{record.iterations:,}", f"{record.solve_seconds:.3f}"
        scores = (_figure(held_out(record).get(name), ".5g") for name in names)
        rows.append((entry.name, record.status, record.method or "-", *figures, *costs, *scores))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _alphas(record: Record) -> str:
    alphas = [target["alpha"] for target in record.targets or () if target["alpha"] is not None]
    return (
        f"alphas from {min(alphas):.6g} to {max(alphas):.6g}" if len(set(alphas)) > 1 else f"alpha {record.alpha:.6g}"
    )


def _coefficients(record: Record) -> str:
    features = record.features or 0
    shape = f" ({features:,} features × {record.outputs:,} outputs)" if record.outputs > 1 else ""
    return f"{features * record.outputs:,}{shape}"


def _figure(value: float | None, layout: str) -> str:
    return "-" if value is None else format(value, layout)
