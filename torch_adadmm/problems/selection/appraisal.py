"""The cross-validated score in a user's terms. Workers send sums over their held-out rows."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_adadmm.losses import Loss
from torch_adadmm.objectives.base import gathered

# For the AUC, scores are counted in bins that are 0.05 standard deviations wide at their mean, and widen away from it.
BINS, REACH = 128, 3.0
INVERSE_LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": torch.clone,
    "log": torch.exp,
    "logit": torch.sigmoid,
}


def row_losses(loss: Loss, t: Tensor, target: Tensor, labels: Tensor) -> Tensor:
    """(models, rows), from predictions that are (models, outputs, rows). Several outputs go by the `labels`."""
    if t.shape[1] == 1:
        return loss.tangent(t[:, 0], target)[0]
    if loss.softmax:
        return cross_entropy(t, labels.long().expand(len(t), -1), reduction="none")
    signs = torch.stack([(labels == k).double() * 2 - 1 for k in range(t.shape[1])])
    return loss.tangent(t, signs)[0].sum(1)


def held_out_sums(
    scores: Tensor, labels: Tensor, weights: Tensor, link: str, classify: bool, ruler: tuple[float, float] | None
) -> Tensor:
    """`scores` are (outputs, rows). The sums are the rows, their weight, a mean, the scatter about it, and the fit.

    With a `ruler`, which is the mean and the deviation of a fold's scores, each class's weight in each bin follows.
    """
    if classify:
        values, chosen = scores[0], scores[0] > 0 if len(scores) == 1 else scores.argmax(0)
        fit = weights @ (chosen == labels).double()
    else:
        values, predicted = labels, torch.where(weights > 0, INVERSE_LINKS[link](scores[0]), labels)
        fit = weights @ (labels - predicted).square()
    mean = weights @ values / weights.sum().clamp(min=1e-300)
    sums = torch.stack([weights.count_nonzero(), weights.sum(), mean, weights @ (values - mean).square(), fit])
    if ruler is None:
        return sums
    bins = ((((values - ruler[0]) / ruler[1]).asinh() / REACH + 1) * (BINS / 2)).clamp(0, BINS - 1).long()
    return torch.cat([sums, weights.new_zeros(2 * BINS).index_add_(0, bins + BINS * labels.long(), weights)])


def ruler_of(shards: Sequence[Tensor]) -> tuple[float, float]:
    sums = torch.stack(gathered(shards)).numpy()
    mean, scatter = _pooled(sums)
    return mean, math.sqrt(scatter / sums[:, 1].sum()) or 1.0


def figures(folds: Sequence[Sequence[Tensor]], classify: bool) -> dict[str, float]:
    """R² and accuracy are those of all held-out rows. Scores of two folds do not compare, so the AUC is their mean."""
    sums = np.array([torch.stack(gathered(shards)).numpy() for shards in folds])  # (folds, shards, sums)
    rows, fit = int(sums[..., 0].sum()), float(sums[..., 4].sum())
    if not classify:
        scatter = _pooled(sums)[1]
        return {"rows": rows, "r2": 1 - fit / scatter if scatter else math.nan}
    found = {"rows": rows, "accuracy": fit / float(sums[..., 1].sum())}
    counts = [fold.reshape(2, BINS) for fold in sums[..., 5:].sum(1) if fold.size]
    areas = [yes @ (no.cumsum() - no / 2) / (yes.sum() * no.sum()) for no, yes in counts if no.any() and yes.any()]
    return found | ({"auc": float(np.mean(areas))} if areas else {})


def _pooled(sums: np.ndarray) -> tuple[float, float]:
    weights, means = sums[..., 1], sums[..., 2]
    mean = float(np.average(means, weights=weights))
    return mean, float((sums[..., 3] + weights * (means - mean) ** 2).sum())
