"""What cross-validation saw, as a table and two plots."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from torch_adadmm.outputs.plots import NO_PLOTS, can_plot, drawing, plain
from torch_adadmm.outputs.sheet import write_sheet
from torch_adadmm.problems.selection.cv_rule import choose_alpha, deviations, mean_losses, standard_errors
from torch_adadmm.run.result import Model, Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SELECTION_FILES = ("cv.csv", "cv_path.png", "cv_scores.png")
NAMED = 7  # curves of the path; matplotlib's eighth colour is the grey of the rest
DRAWN = 300  # more would be a grey smear

log = logging.getLogger(__name__)


def write_selection(folder: Path, selection: Selection, model: Model, alpha: float | np.ndarray) -> None:
    """Several targets have an alpha each, and no plots."""
    table, path, scores = (folder / name for name in SELECTION_FILES)
    alphas, losses, weights = selection.alphas, selection.losses, selection.weights
    if selection.coefs is None:
        _write_targets(table, selection, model, cast(np.ndarray, alpha))
        return
    best, nonzeros = _best(selection), (selection.coefs != 0).sum(axis=1)
    columns = {
        "alpha": alphas,
        "mean_loss": mean_losses(losses, weights),
        "std_loss": deviations(losses, weights),
        "nonzeros": nonzeros,
        "chosen": (alphas == alpha).astype(int),
        "std_error": standard_errors(losses, weights),
        "best": (alphas == alphas[best]).astype(int),
    }
    write_sheet(table, [tuple(columns), *zip(*columns.values(), strict=True)])
    alpha = float(alpha)
    if not can_plot():
        log.info(NO_PLOTS)
        return
    with drawing(path, 8.5, 4.5) as figure:
        _draw_path(figure.subplots(), selection, model, alpha)
    with drawing(scores, 7, 4.5) as figure:
        _draw_losses(figure.subplots(), selection, nonzeros, alpha)
        figure.legend(frameon=False, loc="outside lower center", ncols=3)


def _write_targets(table: Path, selection: Selection, model: Model, chosen: np.ndarray) -> None:
    alphas, losses, weights = selection.alphas, selection.losses, selection.weights
    columns = {
        "target": np.broadcast_to(np.array(model.targets, object), alphas.shape),
        "alpha": alphas,
        "mean_loss": mean_losses(losses, weights),
        "chosen": (alphas == chosen).astype(int),
        "std_error": standard_errors(losses, weights),
    }
    write_sheet(table, [tuple(columns), *zip(*(column.T.ravel().tolist() for column in columns.values()), strict=True)])


def _best(selection: Selection) -> int:
    return int(choose_alpha(selection.alphas, selection.losses, weights=selection.weights))


def _draw_losses(panel: "Axes", selection: Selection, nonzeros: np.ndarray, alpha: float) -> None:
    alphas, losses = selection.alphas, selection.losses
    mean, spread, best = mean_losses(losses, selection.weights), deviations(losses, selection.weights), _best(selection)
    panel.plot(alphas, mean, ".-", label=f"mean of {len(losses)} folds" if len(losses) > 1 else "held out")
    panel.fill_between(alphas, mean - spread, mean + spread, alpha=0.2, label="± 1 standard deviation")
    _mark(panel, selection, alpha, "held-out loss")
    if alpha != alphas[best]:
        limit = mean[best] + standard_errors(losses, selection.weights)[best]
        panel.axhline(limit, color="C1", linewidth=1, label="best + 1 standard error")
    ticks = np.unique(np.linspace(0, len(mean) - 1, 8).round().astype(int))
    above = panel.secondary_xaxis("top")
    above.set_xticks(alphas[ticks], [f"{count:,}" for count in nonzeros[ticks]])
    above.set_xticks([], minor=True)
    above.set_xlabel("non-zero coefficients")


def _draw_path(panel: "Axes", selection: Selection, model: Model, alpha: float) -> None:
    """The curves are ranked by their size in the chosen model, then by their peak."""
    assert selection.coefs is not None
    used = np.unique(selection.coefs.indices)
    coefs = selection.coefs[:, used]
    peaks = abs(coefs).max(axis=0).toarray().ravel() if len(used) else np.zeros(0)
    ranked = np.lexsort((-peaks, -np.abs(model.coef.ravel()[used])))[:DRAWN]
    curves = coefs[:, ranked].toarray()
    for curve, column in zip(curves.T[:NAMED], used[ranked], strict=False):
        panel.plot(selection.alphas, curve, label=_name(model, column))
    if len(ranked) > NAMED:
        others = panel.plot(selection.alphas, curves[:, NAMED:], color="0.75", linewidth=0.7, zorder=1)
        left_out = f" of {len(used) - NAMED:,}" if len(used) > DRAWN else ""
        others[0].set_label(f"{len(others)}{left_out} more")
    _mark(panel, selection, alpha, "coefficient")
    # Coefficients are in the data's units, so that of one column with small values could flatten all the others.
    if len(used) and peaks.max() > 10 * (usual := np.median(peaks[ranked[:NAMED]])) > 0:
        panel.set_yscale("symlog", linthresh=(linear := 10 ** np.ceil(np.log10(usual))))
        panel.set_ylabel(f"coefficient (logarithmic beyond ±{linear:g})")
    panel.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _name(model: Model, column: int) -> str:
    output, feature = divmod(int(column), model.coef.shape[-1])
    name = plain(model.feature_names[feature])
    if model.coef.ndim == 1:
        return name
    label = model.classes[output] if model.classes else output
    return f"{name} (class {plain(f'{label:g}' if isinstance(label, float) else str(label))})"


def _mark(panel: "Axes", selection: Selection, alpha: float, height: str) -> None:
    panel.axvline(alpha, color="black", linestyle="--", linewidth=1, label=f"chosen alpha, {alpha:.3g}")
    if (best := selection.alphas[_best(selection)]) != alpha:
        panel.axvline(best, color="black", linestyle=":", linewidth=1, label=f"best alpha, {best:.3g}")
    panel.set(xscale="log", xlabel="alpha", ylabel=height)
