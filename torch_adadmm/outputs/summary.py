"""A sweep's jobs side by side: their ranking, and summary.csv."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from torch_adadmm.errors import InputError
from torch_adadmm.outputs.record import Record
from torch_adadmm.outputs.sheet import write_sheet

TABLE, PLOT, CURVES = "summary.csv", "summary.png", "history.png"
LAST = ("certificate", "method", "proof_seconds")
TUNED = ("rho", "gamma", "tau")
FIGURES = ("objective", "gap", "alpha", "nonzeros", "iterations", "rounds")
LOSS_KEYS = ("problem.huber_delta", "problem.power", "problem.quantile")
TIERS = {"converged": 0, "max_iter": 1, "time_limit": 1, "interrupted": 2, "diverged": 3}  # then the failed


@dataclass(frozen=True)
class Entry:
    name: str
    swept: dict[str, str]  # the job's value of each swept key
    record: Record

    @property
    def label(self) -> str:
        """Its name, with a search's many digits left out."""
        values = {key.removeprefix("admm."): (value_order(value)[0], value) for key, value in self.swept.items()}
        shown = (f"{key}={value if number == math.inf else f'{number:.4g}'}" for key, (number, value) in values.items())
        return ", ".join(shown) or self.name


def as_number(value: str) -> float | None:
    try:
        return float(value)
    except ValueError:
        return None


def value_order(value: str) -> tuple[float, str]:
    """Numbers by size, and then words."""
    number = as_number(value)
    return math.inf if number is None else number, value


def sweeps_the_model(keys: Iterable[str]) -> bool:
    """Then jobs solve different problems, and their times do not compare."""
    return any(key.partition(".")[0] == "problem" for key in keys)


def ranking_score(entries: Sequence[Entry]) -> str | None:
    """The held-out score that ranks them, if their seconds do not. Different losses compare only by a shared score."""
    tested = [entry.record for entry in entries if entry.record.test]
    if not (tested and sweeps_the_model(entries[0].swept)):
        return None
    if len({(record.loss, *map(record.settings.get, LOSS_KEYS)) for record in tested}) == 1:
        return "loss"
    return next((name for name in ("accuracy", "r2") if all(name in (record.test or {}) for record in tested)), "loss")


def ranked(jobs: Iterable[Entry]) -> list[Entry]:
    """Converged jobs by their time or their score. The others follow, by the gap that they reached or their score."""
    entries = list(jobs)
    score = ranking_score(entries)

    def rank(entry: Entry) -> tuple[int, bool, float]:
        record = entry.record
        figure = record.solve_seconds if record.status == "converged" else record.gap
        if score:
            figure = (record.test or {}).get(score)
            figure = figure if score == "loss" or figure is None else -figure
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
    for path in (table, folder / PLOT, folder / CURVES):
        if path.exists():
            raise InputError(f"{path} is not from an adadmm sweep. Move it away, or choose another output_dir.")


def write_summary(path: Path, entries: Sequence[Entry]) -> None:
    scores = score_names(entries)
    rows: list[list[object]] = [["job", "status", *entries[0].swept, *TUNED, *FIGURES, "seconds", *scores, *LAST]]
    for entry in entries:
        record = entry.record
        tuned = [None if record.method == "newton" and key != "tau" else record.resolved.get(key) for key in TUNED]
        figures, last = ([getattr(record, name) for name in names] for names in (FIGURES, LAST))
        settings = [entry.name, record.status, *entry.swept.values(), *tuned]
        rows.append([*settings, *figures, record.solve_seconds, *map(held_out(record).get, scores), *last])
    write_sheet(path, rows)
