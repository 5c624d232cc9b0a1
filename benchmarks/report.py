"""The tables and the plot of a run."""

from pathlib import Path
from statistics import geometric_mean

from matplotlib.figure import Figure

from benchmarks.results import Comparison
from benchmarks.solvers import SOLVERS
from benchmarks.timing import Timing

_COLOURS = {"ours": "tab:orange", "peer": "tab:blue", "distributed": "tab:gray"}


def tables(comparisons: list[Comparison]) -> str:
    """Markdown: ours beside the fastest peer, the median seconds of all solvers, then how each came about."""
    names = [name for name in SOLVERS if any(name in comparison.timings for comparison in comparisons)]
    summary = [["problem", "ours", "fastest peer", "its time", "ours / fastest peer"]]
    summary[0] += ["ours at the default tolerance", "its error", "default / ours"]
    medians = [["problem", *names, "fastest peer", "ours / fastest peer"]]
    details = [["problem", "solver", "seconds (least–most)", "over ours", "tolerance", "error", "setting"]]
    for comparison in comparisons:
        timings = comparison.timings
        summary.append(_summary(comparison))
        verdict = [comparison.fastest_peer() or "", _ratio(comparison.ratio())]
        medians.append([comparison.problem, *(_median(timings.get(name)) for name in names), *verdict])
        details += [[comparison.problem, name, *_details(timings[name], timings.get("ours"))] for name in timings]
    return "\n\n".join([_markdown(summary), *_mean(comparisons), _markdown(medians), _markdown(details)]) + "\n"


def plot(comparisons: list[Comparison], path: Path) -> None:
    heights = [len(comparison.timings) + 1 for comparison in comparisons]
    figure = Figure(figsize=(7, 0.7 + 0.3 * sum(heights)), layout="constrained")
    panels = figure.subplots(len(comparisons), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    medians = [timing.median for each in comparisons for timing in each.timings.values() if timing.seconds] or [1]
    left = min(medians) / 3
    for panel, comparison in zip(panels, comparisons, strict=True):
        ranked = sorted(comparison.timings.items(), key=lambda item: -item[1].median)
        for row, (name, timing) in enumerate(ranked):
            end = timing.median if timing.seconds else left
            panel.barh(row, end - left, left=left, color=_COLOURS[SOLVERS[name].role])
            panel.text(1.08 * end, row, _median(timing) if timing.seconds else timing.note[:70], va="center", size=9)
        panel.set_yticks(range(len(ranked)), [name for name, _ in ranked])
        panel.set(xscale="log", xlim=(left, 3 * max(medians)))
        panel.set_title(comparison.problem, loc="left", size=10, weight="bold")
        panel.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("seconds to within a relative 1e-6 of the optimum")
    figure.savefig(path, dpi=130)


def _summary(comparison: Comparison) -> list[str]:
    peer, default = comparison.fastest_peer() or "", comparison.default
    ratio, default_ratio = _ratio(comparison.ratio()), _ratio(comparison.default_ratio())
    error = f"{default.error:.1e}" if default and default.error is not None else ""
    ours, theirs = (_median(comparison.timings.get(name)) for name in ("ours", peer))
    return [comparison.problem, ours, peer, theirs, ratio, _median(default), error, default_ratio]


def _mean(comparisons: list[Comparison]) -> list[str]:
    ratios = [ratio for comparison in comparisons if (ratio := comparison.ratio())]
    if not ratios:
        return []
    text = f"Geometric mean of ours / fastest peer: {geometric_mean(ratios):.2f}"
    text += f", over {len(ratios)} of {len(comparisons)} problems."
    missing = ", ".join(comparison.problem for comparison in comparisons if not comparison.ratio())
    return [f"{text} Left out, for want of a time on one side: {missing}." if missing else text]


def _ratio(ratio: float | None) -> str:
    return f"{ratio:.2f}" if ratio else ""


def _median(timing: Timing | None) -> str:
    if timing is None:
        return ""
    if timing.seconds:
        return f"{timing.median:.3g}"
    return timing.note if timing.ran_out_of_time else "failed"


def _details(timing: Timing, ours: Timing | None) -> list[str]:
    setting = ", ".join(f"{key}={value}" for key, value in timing.setting.items())
    error = "" if timing.error is None else f"{timing.error:.1e}"
    if not timing.seconds:
        return [timing.note.replace("|", "/"), "", "", error, setting]
    spread = f"{timing.median:.3g} ({min(timing.seconds):.3g}–{max(timing.seconds):.3g})"
    relative = f"{timing.median / ours.median:.1f}" if ours and ours.seconds else ""
    return [spread, relative, f"{timing.tol:.0e}", error, setting]


def _markdown(rows: list[list[str]]) -> str:
    header, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body])
