"""Reruns the paper's experiments, prints the iterations that they take, and draws the figures of docs/paper.md."""

import sys
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torch_adadmm.cli.compose import Composer
from torch_adadmm.cli.plan import make_plan
from torch_adadmm.experiments.history import History
from torch_adadmm.run.result import Report

DPI = 90
COLOURS = {1: "#0072b2", 2: "#cc79a7", 3: "#009e73", 10: "#d55e00"}  # by τ
DASHES = ("-", "--", ":")  # by ρ or β, largest first
WINDOWS = (0.6, 3.0)  # seconds that each row of the timeline shows
UNEVEN = "delay.seconds=[0.01,0.014,0.02,0.06]"
PAUSES = "delay.seconds=0.08 delay.pause_probability=0.05 delay.pause_seconds=0.8"
BARS = {
    "solves its own shard": "#0072b2",
    "is too late to count": "#d55e00",
    "steps in for the worker of that number": "#009e73",
}
OWN, LATE, STEPS_IN = BARS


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


class Timeline(History):
    def __init__(self) -> None:
        super().__init__()
        self.stood_for: dict[int, int] = {}  # the late worker, by the place in `busy` of the solve that counted

    def stepped_in(self, worker: int, late: int, seconds: float) -> None:
        self.stood_for[len(self.busy) - 1] = late

    def role(self, solve: int) -> str:
        """A solve is late if another's counted for its worker while it went on."""
        if solve in self.stood_for:
            return STEPS_IN
        worker, start, length = self.busy[solve]
        ends = (sum(self.busy[other][1:]) for other, late in self.stood_for.items() if late == worker)
        return LATE if any(start < end <= start + length for end in ends) else OWN


def run(overrides: str) -> tuple[Report, Timeline]:
    (job,) = make_plan(Composer(), overrides.split(), multirun=False).jobs
    history = Timeline()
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


def draw_timeline(axes: Axes, title: str, overrides: str) -> None:
    report, timeline = run(f"{SMALL} workers=4 transport=processes {overrides}")
    for solve, (worker, start, length) in enumerate(timeline.busy):
        colour = BARS[timeline.role(solve)]
        axes.barh(worker, length, 0.7, start, color=colour, edgecolor="white", linewidth=0.6)
        if (late := timeline.stood_for.get(solve)) is not None:
            axes.text(start + length / 2, worker, str(late), color="white", ha="center", va="center", clip_on=True)
    axes.set(title=f"{title}: {report.solve_seconds:.1f} s to converge", xlabel="seconds")
    axes.set_yticks(range(len(report.workers)), [f"worker {worker}" for worker in range(len(report.workers))])
    print(f"{title}: {report.status} in {report.solve_seconds:.2f} s and {report.iterations} iterations")


def draw_timelines(file: Path) -> None:
    figure = Figure((11, 5.6), layout="constrained")
    panels = {
        "Uneven workers, τ = 1": f"{UNEVEN} admm.tau=1",
        "Uneven workers, τ = 10": f"{UNEVEN} admm.tau=10",
        "Random pauses, τ = 1": f"{PAUSES} admm.tau=1",
        "Random pauses, τ = 1, two replicas": f"{PAUSES} admm.tau=1 data.replicas=2",
    }
    grid = figure.subplots(2, 2, sharex="row", sharey=True)
    for axes, (title, overrides) in zip(grid.flat, panels.items(), strict=True):
        draw_timeline(axes, title, overrides)
    for (left, _), window in zip(grid, WINDOWS, strict=True):
        left.set_xlim(0, window)
    keys = [Patch(color=colour, label=role) for role, colour in BARS.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(file, dpi=DPI)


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
    draw_timelines(folder / "timeline.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
