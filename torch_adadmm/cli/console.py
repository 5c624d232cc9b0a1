"""What the user sees: log lines and a progress bar on stderr, and the summary on stdout."""

import logging
import shutil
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

tqdm.monitor_interval = 0  # no thread: the master's loop refreshes the bar often enough


class ConsoleLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):  # stderr may be a file on a full disk
            tqdm.write(prefix + printable(record.getMessage()), file=sys.stderr)


def progress_bar(label: str, *, shown: bool) -> tqdm:
    """Counts iterations. It has no total, as nobody knows how many the tolerance will take."""
    layout = "{desc}iteration {n:,} [{elapsed}{postfix}]"
    hidden = not (shown and sys.stderr.isatty())
    size = shutil.get_terminal_size()  # tqdm draws nothing on a terminal that reports no size, as some containers do
    prefix = f"{label}: " if label else ""
    return tqdm(
        desc=prefix, bar_format=layout, disable=hidden, leave=False, miniters=1, ncols=size.columns, nrows=size.lines
    )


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
            f"  nonzeros   {record.nonzeros:,} of {_coefficients(record)}, at alpha {record.alpha:.6g}",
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


def _coefficients(record: Record) -> str:
    features = record.features or 0
    shape = f" ({features:,} features × {record.outputs:,} outputs)" if record.outputs > 1 else ""
    return f"{features * record.outputs:,}{shape}"


def _figure(value: float | None, layout: str) -> str:
    return "-" if value is None else format(value, layout)
