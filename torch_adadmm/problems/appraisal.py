"""The cross-validated score in a user's terms. Workers send sums over their held-out rows."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.objectives.base import gathered

# For the AUC, scores are counted in bins that are 0.006 wide near 0 and widen in proportion beyond ±1.
BINS, REACH = 2048, 6.0


def held_out_sums(scores: Tensor, labels: Tensor, weights: Tensor, link: str, classify: bool) -> Tensor:
    """`scores` are (outputs, rows). The sums start with the count of the rows, and their weight."""
    head = [weights.count_nonzero(), weights.sum()]
    if not classify:
        predicted = torch.where(weights > 0, scores[0].exp() if link == "log" else scores[0], labels)
        mean = weights @ labels / head[1].clamp(min=1e-300)
        return torch.stack([*head, mean, weights @ (labels - mean).square(), weights @ (labels - predicted).square()])
    chosen = scores[0] > 0 if len(scores) == 1 else scores.argmax(0)
    sums = torch.stack([*head, weights @ (chosen == labels).double()])
    if len(scores) > 1:
        return sums
    bins = ((scores[0].asinh() / REACH + 1) * (BINS / 2)).clamp(0, BINS - 1).long()
    return torch.cat([sums, weights.new_zeros(2 * BINS).index_add_(0, bins + BINS * labels.long(), weights)])


def figures(folds: Sequence[Sequence[Tensor]], classify: bool) -> dict[str, float]:
    """R² and accuracy are those of all held-out rows. Scores of two folds do not compare, so the AUC is their mean."""
    sums = np.array([torch.stack(gathered(shards)).numpy() for shards in folds])  # (folds, shards, sums)
    rows, weight = int(sums[..., 0].sum()), sums[..., 1]
    if not classify:
        means, scatters, errors = sums[..., 2], sums[..., 3], sums[..., 4]
        spread = (scatters + weight * (means - np.average(means, weights=weight)) ** 2).sum()
        return {"rows": rows, "r2": float(1 - errors.sum() / spread) if spread else np.nan}
    found = {"rows": rows, "accuracy": float(sums[..., 2].sum() / weight.sum())}
    counts = [fold.reshape(2, BINS) for fold in sums[..., 3:].sum(1) if fold.size]
    areas = [yes @ (no.cumsum() - no / 2) / (yes.sum() * no.sum()) for no, yes in counts if no.any() and yes.any()]
    return found | ({"auc": float(np.mean(areas))} if areas else {})
