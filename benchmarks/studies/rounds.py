"""How many synchronous rounds an accurate model takes."""

from collections.abc import Iterator, Mapping

from benchmarks.problems import Problem
from benchmarks.studies.fits import endings, fit
from benchmarks.studies.study import LARGE, Plan, Table
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.settings import AdmmSettings

WORKERS = 8
ERRORS = (1e-2, 1e-4, 1e-6)


class Objectives(Observer):
    def __init__(self) -> None:
        self.checked: list[tuple[int, float]] = []

    def certified(self, iteration: int, scalars: Mapping[str, float]) -> None:
        self.checked.append((iteration, scalars["loss/objective"]))

    def first_below(self, objective: float) -> int | str:
        return min((iteration for iteration, value in self.checked if value <= objective), default="not reached")


def run(plan: Plan) -> Iterator[Table]:
    yield Table(
        f"Rounds until the consensus is within a relative error of the optimum, with {WORKERS} workers and τ = 1. "
        "The optimum is the lower bound that the run's own duality gap proves at its end.",
        ["problem", *(f"{error:.0e}" for error in ERRORS), "last objective", "last gap"],
        [_row(plan.problem(name)) for name in ("a9a", "w8a")],
    )
    yield Table(
        "Rounds at default settings, with even workers.",
        ["problem", "2 workers", f"{WORKERS} workers", "status"],
        [_by_workers(plan.problem(name)) for name in LARGE],
    )


def _by_workers(problem: Problem) -> list[str | float]:
    reports = [fit(problem, workers, "simulated") for workers in (2, WORKERS)]
    return [problem.name, *(report.rounds for report in reports), endings(reports)]


def _row(problem: Problem) -> list[str | float]:
    objectives = Objectives()
    report = fit(problem, WORKERS, "simulated", objectives, admm=AdmmSettings(tau=1, tol=1e-8, max_iter=300))
    optimum = report.objective / (1 + report.gap)
    counts = [objectives.first_below(optimum * (1 + error)) for error in ERRORS]
    return [problem.name, *counts, f"{report.objective:.10g}", report.gap]
