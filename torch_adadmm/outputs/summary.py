"""A sweep's jobs side by side: their ranking, and summary.csv."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from torch_adadmm.errors import InputError
from torch_adadmm.outputs.record import Record
from torch_adadmm.outputs.sheet import write_sheet

TABLE, PLOT = "summary.csv", "summary.png"
TUNED = ("rho", "gamma", "tau")
FIGURES = ("objective", "gap", "alpha", "nonzeros", "iterations", "rounds")
TIERS = {"converged": 0, "max_iter": 1, "time_limit": 1, "interrupted": 2, "diverged": 3}  # then the failed


@dataclass(frozen=True)
class Entry:
    name: str
    swept: dict[str, str]  # the job's value of each swept key
    record: Record


def ranked(entries: Iterable[Entry]) -> list[Entry]:
    """Converged jobs by their time. That of the others says little, so they follow by the gap that they reached."""

    def rank(entry: Entry) -> tuple[int, bool, float]:
        record = entry.record
        figure = record.solve_seconds if record.status == "converged" else record.gap
        return TIERS.get(record.status, len(TIERS)), figure is None, figure or 0.0

    return sorted(entries, key=rank)


def score_names(entries: Iterable[Entry]) -> list[str]:
    return list(dict.fromkeys(name for entry in entries for name in held_out(entry.record)))


def held_out(record: Record) -> dict[str, float | None]:
    """The scores on data.test_path and those of cross-validation, by the name of their column."""
    kinds = {"test": record.test or {}, "cv": record.cv or {}}
    return {f"{kind}_{name}": kinds[kind][name] for kind in kinds for name in kinds[kind] if name != "rows"}


def check_summary(folder: Path) -> None:
    """Refuses a folder in which the summary would replace someone else's file."""
    table = folder / TABLE
    if table.is_file():
        with table.open("rb") as file:
            if file.readline(1000).startswith(b"job,status,"):
                return
    for path in (table, folder / PLOT):
        if path.exists():
            raise InputError(f"{path} is not from an adadmm sweep. Move it away, or choose another output_dir.")


def write_summary(path: Path, entries: Sequence[Entry]) -> None:
    scores = score_names(entries)
    rows: list[list[object]] = [
        ["job", "status", *entries[0].swept, *TUNED, *FIGURES, "seconds", *scores, "certificate"]
    ]
    for entry in entries:
        record = entry.record
        tuned, figures = map(record.resolved.get, TUNED), (getattr(record, name) for name in FIGURES)
        settings = [entry.name, record.status, *entry.swept.values(), *tuned]
        rows.append([*settings, *figures, record.solve_seconds, *map(held_out(record).get, scores), record.certificate])
    write_sheet(path, rows)
