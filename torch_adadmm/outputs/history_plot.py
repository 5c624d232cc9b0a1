"""A sweep's convergence: each job's excess over the optimum, against iterations and against seconds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torch_adadmm.outputs.history import Row
from torch_adadmm.outputs.plots import drawing, plain
from torch_adadmm.outputs.summary import Entry, value_order

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DASHES = ("-", "--", ":", "-.")
MOST_NAMED = 24  # jobs, which is what the legend holds. The others rank lower, and are grey.
WIDE_RANGE = 20  # of the jobs' lengths, from which the quick ones show only on a logarithmic axis
HIGHEST = 1e3  # times the first excess. A run that blows up would flatten all the others.


def plot_history(path: Path, entries: Sequence[Entry], histories: Mapping[str, Sequence[Row]]) -> bool:
    """The entries are ranked. False if none has a lower bound, and so there is nothing to draw."""
    curves = {entry.name: [row for row in histories[entry.name] if row.excess] for entry in entries}
    drawn = [entry for entry in entries if curves[entry.name]]
    if not drawn:
        return False
    named = sorted(drawn[:MOST_NAMED], key=lambda entry: [value_order(value) for value in entry.swept.values()])
    with drawing(path, 11, max(4.2, 0.21 * len(named))) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for panel, measure in zip(panels, ("iteration", "seconds"), strict=True):
            for entry in [*drawn[MOST_NAMED:], *named]:
                places, excesses = zip(
                    *((getattr(row, measure), row.excess) for row in curves[entry.name]), strict=True
                )
                panel.plot(places, excesses, marker="o", markevery=[-1], markersize=4, **_style(entry, named))
            _scale(panel, [getattr(curves[entry.name][-1], measure) for entry in drawn])
        simulated = all(entry.record.settings.get("transport") == "simulated" for entry in drawn)
        panels[0].set(xlabel="iterations", ylabel="objective / lower bound − 1", yscale="log")
        panels[1].set(xlabel="seconds, on the simulator's clock" if simulated else "seconds")
        first = max(curves[entry.name][0].excess or 0.0 for entry in drawn)
        panels[0].set_ylim(top=min(panels[0].get_ylim()[1], HIGHEST * max(first, 1e-3)))
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return True


def _style(entry: Entry, named: Sequence[Entry]) -> dict[str, object]:
    """The first swept key sets the colour, and the others the dashes, unless they have too many values for that."""
    if entry not in named:
        return {"color": "0.85", "linewidth": 0.8}
    firsts, others = ([tuple(each.swept.values())[part] for each in named] for part in (slice(1), slice(1, None)))
    place, colours, dashes = named.index(entry), list(dict.fromkeys(firsts)), list(dict.fromkeys(others))
    colour, dash = colours.index(firsts[place]), dashes.index(others[place])
    if len(colours) > 10 or len(dashes) > len(DASHES) or len(set(zip(firsts, others, strict=True))) < len(named):
        dash, colour = divmod(place, 10)
    several = len({each.record.method for each in named}) > 1 and "method" not in entry.swept
    label = plain(entry.label) + f" ({entry.record.method})" * several
    return {"color": f"C{colour}", "linestyle": DASHES[dash], "linewidth": 1.4, "label": label}


def _scale(panel: "Axes", ends: Sequence[float]) -> None:
    positive = [end for end in ends if end > 0]
    if positive and max(positive) > WIDE_RANGE * min(positive):
        panel.set_xscale("log", nonpositive="mask")
    panel.grid(color="0.93")
