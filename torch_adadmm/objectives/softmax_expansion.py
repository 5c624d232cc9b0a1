from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_adadmm.linalg.class_features import ClassFeatures, complements
from torch_adadmm.objectives.linear_expansion import EPSILON
from torch_adadmm.objectives.rows import MARGIN, Corrected, Expansion


def log_shares(t: Tensor) -> Tensor:
    """log softmax over the classes in rows. It keeps the digits of a probability near 1."""
    top, place = t.max(0, keepdim=True)
    t = t - top
    return t - t.exp().scatter_(0, place, 0).sum(0).log1p_()


def residuals_of(shares: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    others = shares.scatter(0, target, 0)
    return others.scatter_(0, target, -others.sum(0, keepdim=True)).mul_(weights)


def growth_of(change: Tensor, shares: Tensor, weights: Tensor) -> Tensor:
    """The relative change in each probability that this change in the predictions gives, to first order."""
    change = change - change.gather(0, shares.argmax(0, keepdim=True))
    return change.sub_((shares * change).sum(0)).mul_(shares * weights > 0)


def corrected_rows(
    logs: Tensor, change: Tensor, t: Tensor, target: Tensor, weights: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """For a step that changes the predictions to `t`, whose terms have these sizes.

    Returns the weighted slopes that it predicts, and the sums for `corrected_plane`.
    """
    shares = logs.exp()
    growth = growth_of(change, shares, weights)
    infeasible = (growth < -MARGIN).sum()
    shares.addcmul_(shares, growth.clamp_(min=-MARGIN))
    ends, residuals = log_shares(t), residuals_of(shares, target, weights)
    value = -weights @ ends.gather(0, target)[0]
    terms = growth.log1p_().add_(logs).sub_(ends).mul_(shares).masked_fill_(shares == 0, 0)
    rounding = EPSILON * (sizes + t.abs().amax(0))
    noise = residuals.square().sum(0) @ rounding.square()
    return residuals, torch.stack([value, weights @ terms.sum(0), infeasible, noise])


def corrected_plane(slope: Tensor, sums: Tensor) -> Corrected:
    value, divergence, infeasible, noise = sums.tolist()
    own_noise = EPSILON * value * EPSILON * value  # a pinned row's loss may be huge
    return Corrected(value, value - divergence, slope, int(infeasible), noise + own_noise, 0.0)


class SoftmaxExpansion(Expansion):
    """What is pinned here is one class of a row, at a probability of 0."""

    def __init__(
        self,
        features: ClassFeatures,
        chosen: Tensor | None,
        t: Tensor,
        target: Tensor,
        weights: Tensor,
        whole_slope: Callable[[Tensor], Tensor],
    ) -> None:
        self._features, self._chosen, self._target, self._weights = features, chosen, target, weights
        self._places = slice(None) if chosen is None else chosen
        self._owners, self._whole_slope, self._logs = features.owners[self._places], whole_slope, log_shares(t)
        self._shares = self._logs.exp()

    def _residuals(self, shares: Tensor) -> Tensor:
        return residuals_of(shares, self._target, self._weights)

    def slope(self) -> Tensor:
        return self._features.transposed_times(self._residuals(self._logs.exp()), precise=True)[self._places]

    def slope_sizes(self) -> Tensor:
        residuals, total = self._residuals(self._logs.exp()), self._weights.new_zeros(len(self._owners))
        for block, rows in self._features.rows(self._chosen):
            total += (rows * residuals[self._owners, block].T).square_().sum(0)
        return (len(self._weights) * total).sqrt()

    def gram(self) -> Tensor:
        roots, alone = self._weights.sqrt(), (self._shares * complements(self._shares) * self._weights).sqrt()
        between, within = roots.new_zeros(2, len(self._owners), len(self._owners))
        for block, rows in self._features.rows(self._chosen):
            for total, factors in ((between, self._shares[:, block] * roots[block]), (within, alone[:, block])):
                scaled = rows * factors[self._owners].T
                total.addmm_(scaled.T, scaled)
        return torch.where(self._owners == self._owners[:, None], within, -between)

    def roots(self) -> Iterator[Tensor]:
        """diag(p) − ppᵀ = Σₖ pₖ·(eₖ − p)(eₖ − p)ᵀ"""
        others, roots = complements(self._shares), (self._shares * self._weights).sqrt()
        own = self._owners == torch.arange(len(roots), device=roots.device)[:, None, None]
        for block, rows in self._features.rows(self._chosen):
            factors = torch.where(own, others[self._owners, block].T, -self._shares[self._owners, block].T)
            yield (factors * rows * roots[:, block, None]).flatten(0, 1)

    def _change(self, step: Tensor) -> Tensor:
        """In the predictions."""
        spread = step.new_zeros(self._features.size)
        spread[self._places] = step
        return self._features.times(spread, precise=True)

    def pin(self, step: Tensor) -> None:
        growth = growth_of(self._change(step), self._shares, self._weights)
        self._logs = log_shares(self._logs.masked_fill(growth < -MARGIN, -torch.inf))
        self._shares = self._logs.exp()

    def corrected(self, step: Tensor, end: Tensor, shift: float) -> Corrected:
        t, sizes = self._features.times(end, precise=True), self._features.term_sizes(end) + shift
        residuals, sums = corrected_rows(self._logs, self._change(step), t, self._target, self._weights, sizes)
        return corrected_plane(self._whole_slope(residuals), sums)
