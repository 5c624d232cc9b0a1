"""A sweep's time and iterations against ρ, γ, τ and every other swept key."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_adadmm.outputs.plots import drawing, plain
from torch_adadmm.outputs.summary import Entry, as_number, held_out, ranking_score, value_order

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SYMBOLS = {"admm.rho": "ρ", "admm.gamma": "γ", "admm.tau": "τ"}
MEASURES = {"solve_seconds": "seconds to solve", "iterations": "iterations"}
MOST_TICKS = 12
FIRST, SHORT = "ranked first", "cut short"
MARKS: dict[str, dict[str, Any]] = {
    FIRST: {"marker": "*", "color": "tab:orange", "markersize": 13, "zorder": 3},
    "converged": {"marker": "o", "color": "tab:blue"},
    SHORT: {"marker": "^", "color": "0.35", "markerfacecolor": "none"},
    "diverged": {"marker": "x", "color": "tab:red"},
    "failed": {"marker": "s", "color": "black", "markerfacecolor": "none"},
}


def plot_summary(path: Path, entries: Sequence[Entry]) -> None:
    """The entries are ranked. Values are evenly spaced, as 0 and `auto` have no place on a logarithmic axis."""
    keys = list(dict.fromkeys([*SYMBOLS, *entries[0].swept]))
    values = {key: sorted(dict.fromkeys(_value(entry, key) for entry in entries), key=value_order) for key in keys}
    widths = [0.6 + 0.6 * min(len(values[key]), 7) for key in keys]
    measures = ({f"test_{score}": f"held-out {score}"} if (score := ranking_score(entries)) else {}) | MEASURES
    with drawing(path, max(1.5 + sum(widths), 7.5), 3 * len(measures)) as figure:
        panels = figure.subplots(len(measures), len(keys), sharex="col", sharey="row", width_ratios=widths)
        for row, (measure, title) in zip(panels, measures.items(), strict=True):
            for panel, key in zip(row, keys, strict=True):
                _draw(panel, entries, key, values[key], measure)
            if measure in MEASURES:
                _scale(row[0], [height for entry in entries if (height := _height(entry, measure))])
            row[0].set_ylabel(title)
        for panel, key in zip(panels[-1], keys, strict=True):
            _label(panel, entries, key, values[key])
        marks = {line.get_label(): line for line in panels[0, 0].lines}
        shown = [marks[kind] for kind in MARKS if kind in marks]
        methods = " and ".join(sorted({entry.record.method or "" for entry in entries} - {""}))
        figure.legend(
            handles=shown, title=f"method: {methods}", loc="outside upper center", ncols=len(MARKS), frameon=False
        )


def _draw(panel: "Axes", entries: Sequence[Entry], key: str, values: list[str], measure: str) -> None:
    """A line joins the converged jobs that differ in this key alone, and run one algorithm."""
    series: dict[tuple[str, ...], list[Entry]] = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: (values.index(_value(entry, key)), entry.name)):
        rho = _value(entry, "admm.rho")
        algorithm = str(entry.record.method), rho if as_number(rho) is None else "the paper's"
        series[*algorithm, *(value for other, value in entry.swept.items() if other != key)].append(entry)
    for number, jobs in enumerate(series.values()):
        shift = 0.4 * ((number + 0.5) / len(series) - 0.5)  # so that equal results do not hide each other
        places = [values.index(_value(job, key)) + shift for job in jobs]
        heights = [_height(job, measure) if job.record.status == "converged" else None for job in jobs]
        panel.plot(places, [height or math.nan for height in heights], color="0.8", linewidth=1, zorder=1)
        for job, place in zip(jobs, places, strict=True):
            kind: str = job.record.status if job.record.status in MARKS else SHORT
            kind = FIRST if kind == "converged" and job is entries[0] else kind
            style = {"linestyle": "none", "label": kind, "clip_on": False, **MARKS[kind]}
            if height := _height(job, measure):
                panel.plot(place, height, **style)
            else:  # off the scale: below it if it took no step, and above it if it found no answer
                edge = 0 if job.record.status == "converged" else 1
                panel.plot(place, edge, transform=panel.get_xaxis_transform(), **style)
    panel.grid(axis="y", color="0.93")


def _scale(panel: "Axes", heights: Sequence[float]) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = min(heights, default=1) / 1.5, max(heights, default=1) * 1.7
    panel.set(ylim=(low, high), yscale="log")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    panel.yaxis.set_major_formatter("{x:,g}")
    panel.yaxis.set_minor_formatter(NullFormatter())


def _label(panel: "Axes", entries: Sequence[Entry], key: str, values: list[str]) -> None:
    places = range(0, len(values), math.ceil(len(values) / MOST_TICKS))
    labels = [_tick(entries, key, values[place]) for place in places]
    crowded = len(labels) > 7 or any(len(line) > 8 for label in labels for line in label.splitlines())
    panel.set_xticks(places, labels, rotation=40 * crowded, ha="right" if crowded else "center")
    panel.set(xlim=(-0.5, len(values) - 0.5), xlabel=SYMBOLS.get(key) or plain(key))


def _tick(entries: Sequence[Entry], key: str, value: str) -> str:
    """`auto` and `theory` come with the number that they resolved to, if it is the same for all jobs."""
    if (number := as_number(value)) is not None:
        return f"{number:g}"
    name = key.removeprefix("admm.")
    having = (entry for entry in entries if entry.record.method == "admm" or key == "admm.tau")
    found = {entry.record.resolved.get(name) for entry in having if _value(entry, key) == value} - {None}
    if key in SYMBOLS and len(found) == 1:
        return f"{plain(value)}\n({found.pop():.3g})"
    return plain(value)


def _height(entry: Entry, measure: str) -> float | None:
    if entry.record.status in ("diverged", "failed"):
        return None
    return getattr(entry.record, measure) if measure in MEASURES else held_out(entry.record).get(measure)


def _value(entry: Entry, key: str) -> str:
    return entry.swept[key] if key in entry.swept else str(entry.record.settings.get(key, "auto"))
