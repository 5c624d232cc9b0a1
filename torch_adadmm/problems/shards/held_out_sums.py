"""A worker's sums over its held-out rows. Scores t = x·w + b + offset are (models, outputs, rows)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_adadmm.losses import Loss
from torch_adadmm.run.requests import HeldOutSums

# For the AUC, scores are counted in bins that are 0.05 standard deviations wide at their mean, and widen away from it.
BINS, REACH = 128, 3.0
INVERSE_LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": torch.clone,
    "log": torch.exp,
    "logit": torch.sigmoid,
}


def held_out_sums(
    loss: Loss, scores: Tensor, labels: Tensor, weights: Tensor, loss_weights: Tensor, held_out: int
) -> HeldOutSums:
    """Of the rows that have weight, among the `held_out`."""
    losses = torch.where(loss_weights > 0, _row_losses(loss, scores, labels), 0)  # the others' may be infinite
    if loss.classifies:
        values = scores[:, 0]
        chosen = values > 0 if scores.shape[1] == 1 else scores.argmax(1)
        fits = (chosen == labels).double()
    else:
        values = labels.expand(len(scores), -1)
        fits = (labels - INVERSE_LINKS[loss.link](scores[:, 0])).square()
    weight = float(weights.sum())
    means = values @ weights / (weight or 1.0)
    return HeldOutSums(
        held_out=held_out,
        rows=len(labels),
        weight=weight,
        loss_weight=float(loss_weights.sum()),
        losses=losses @ loss_weights,
        fits=fits @ weights,
        means=means,
        scatters=(values - means[:, None]).square() @ weights,
    )


def histogram(scores: Tensor, labels: Tensor, weights: Tensor, mean: float, deviation: float) -> Tensor:
    """(2, BINS): the weight of each of two classes in each bin of one model's scores, which are (rows,)."""
    bins = ((((scores - mean) / deviation).asinh() / REACH + 1) * (BINS / 2)).clamp(0, BINS - 1).long()
    return weights.new_zeros(2 * BINS).index_add_(0, bins + BINS * labels.long(), weights).reshape(2, BINS)


def mean_loss(loss: Loss, scores: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> float:
    """Of one model on rows that the host holds. Its scores are (rows, outputs). Several targets' losses add up."""
    if labels.ndim > 1:
        y = torch.from_numpy(2 * labels - 1 if loss.classifies else labels)
        return float(np.average(loss.tangent(torch.from_numpy(scores), y)[0].sum(1).numpy(), weights=weights))
    losses = _row_losses(loss, torch.from_numpy(scores).T[None], torch.from_numpy(labels))
    return float(np.average(losses[0].numpy(), weights=weights))


def _row_losses(loss: Loss, scores: Tensor, labels: Tensor) -> Tensor:
    """(models, rows). A classifier's labels count its classes from 0."""
    outputs = scores.shape[1]
    if not loss.classifies:
        return loss.tangent(scores, labels)[0].sum(1)
    if outputs > 1 and loss.softmax:
        return cross_entropy(scores, labels.long().expand(len(scores), -1), reduction="none")
    positives = [1] if outputs == 1 else range(outputs)
    signs = torch.stack([(labels == positive).double() * 2 - 1 for positive in positives])
    return loss.tangent(scores, signs)[0].sum(1)
