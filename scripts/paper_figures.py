"""Reruns the paper's experiments, prints the iterations that they take, and draws the figures of docs/paper.md."""

import sys
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_adadmm.cli.compose import Composer
from torch_adadmm.cli.plan import make_plan
from torch_adadmm.experiments.history import History
from torch_adadmm.run.result import Report

DPI = 90
COLOURS = {1: "#0072b2", 2: "#cc79a7", 3: "#009e73", 10: "#d55e00"}  # by τ
DASHES = ("-", "--", ":")  # by ρ or β, largest first
WINDOW = 0.6  # seconds of the timeline


@dataclass(frozen=True)
class Panel:
    title: str
    overrides: str
    key: str  # in which the curves differ, beside τ
    curves: list[tuple[float, int]]  # its value, and τ
    log_iterations: bool = False


SMALL, WIDE = "experiment=paper_lasso", "experiment=paper_lasso data.features=1000"
PAPERS_RHO: list[tuple[float, int]] = [(500, 1), (500, 3), (500, 10)]
LASSO = [
    Panel("Algorithm 2, n = 100", SMALL, "admm.rho", PAPERS_RHO),
    Panel(
        "Algorithm 4, n = 100",
        f"{SMALL} admm.scheme=master_dual",
        "admm.rho",
        [(500, 1), (500, 3), (10, 3), (10, 10), (1, 10)],
        log_iterations=True,
    ),
    Panel("Algorithm 2, n = 1000", WIDE, "admm.rho", PAPERS_RHO),
    Panel(
        "Algorithm 4, n = 1000",
        f"{WIDE} admm.scheme=master_dual",
        "admm.rho",
        [(500, 1), *((rho, tau) for tau in (2, 3, 10) for rho in (500, 10, 1))],
        log_iterations=True,
    ),
]
SPARSE_PCA = Panel(
    "Sparse PCA", "experiment=paper_sparse_pca", "problem.beta", [(3, 1), (3, 3), (3, 10), (1.5, 1), (1.5, 10)]
)


def run(overrides: str) -> tuple[Report, History]:
    (job,) = make_plan(Composer(), overrides.split(), multirun=False).jobs
    history = History()
    return job.train(history).report, history


def draw_convergence(axes: Axes, panel: Panel) -> None:
    """Prints a row of the table for each curve."""
    values = sorted({value for value, _ in panel.curves}, reverse=True)
    for value, tau in panel.curves:
        report, history = run(f"{panel.overrides} {panel.key}={value} admm.tau={tau}")
        label = f"{'ρ' if panel.key == 'admm.rho' else 'β'} = {value:g}, τ = {tau}"
        counts = [history.iterations_to(accuracy) or "-" for accuracy in (1e-4, 1e-8)]
        objective = "-" if report.status == "diverged" else f"{report.objective:.10g}"
        cells = panel.title, label, *counts, f"{report.status} at {report.iterations}", objective
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        iterations = range(1, len(history.accuracy) + 1)
        axes.plot(iterations, history.accuracy, DASHES[values.index(value)], color=COLOURS[tau], lw=1.2, label=label)
    axes.set(title=panel.title, xlabel="iteration", ylabel="accuracy", yscale="log", ylim=(1e-10, 1e8))
    axes.set_xscale("log" if panel.log_iterations else "linear")
    axes.grid(alpha=0.25)
    axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1))


def draw_timeline(axes: Axes, title: str, tau: int) -> None:
    waits = "[0.01,0.014,0.02,0.06]"
    report, history = run(f"{SMALL} workers=4 transport=processes delay.seconds={waits} admm.tau={tau}")
    for worker in range(len(report.workers)):
        spans = [(start, length) for number, start, length in history.busy if number == worker]
        axes.broken_barh(spans, (worker - 0.35, 0.7), color=COLOURS[tau], edgecolor="white", linewidth=0.6)
    busy = sum(worker.busy_seconds for worker in report.workers) / len(report.workers) / report.solve_seconds
    axes.set(title=f"{title}, τ = {tau}: busy {busy:.0%} of the run", xlabel="seconds", xlim=(0, WINDOW))
    axes.set_yticks(range(len(report.workers)), [f"worker {worker}" for worker in range(len(report.workers))])
    print(
        f"{title}: {report.status} in {report.solve_seconds:.2f} s and {report.iterations} iterations, {busy:.0%} busy"
    )


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    print("| problem | settings | to 1e-4 | to 1e-8 | ends | objective |\n|---|---|---|---|---|---|")
    figure = Figure((12, 7.5), layout="constrained")
    for axes, panel in zip(figure.subplots(2, 2).flat, LASSO, strict=True):
        draw_convergence(axes, panel)
    figure.savefig(folder / "lasso.png", dpi=DPI)

    figure = Figure((6, 4), layout="constrained")
    draw_convergence(figure.subplots(), SPARSE_PCA)
    figure.savefig(folder / "sparse_pca.png", dpi=DPI)

    print()
    figure = Figure((10, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    draw_timeline(left, "Synchronous", 1)
    draw_timeline(right, "Asynchronous", 10)
    figure.savefig(folder / "timeline.png", dpi=DPI)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
