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
        others = shares.scatter(0, self._target, 0)
        return others.scatter_(0, self._target, -others.sum(0, keepdim=True)).mul_(self._weights)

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

    def _growth(self, step: Tensor) -> Tensor:
        """The predicted relative change in each probability."""
        spread = step.new_zeros(self._features.size)
        spread[self._places] = step
        change = self._features.times(spread, precise=True)
        change = change - change.gather(0, self._shares.argmax(0, keepdim=True))
        return (change - (self._shares * change).sum(0)) * (self._shares * self._weights > 0)

    def pin(self, step: Tensor) -> None:
        self._logs = log_shares(self._logs.masked_fill(self._growth(step) < -MARGIN, -torch.inf))
        self._shares = self._logs.exp()

    def corrected(self, step: Tensor, end: Tensor, shift: float) -> Corrected:
        growth, weights = self._growth(step), self._weights
        infeasible = (growth < -MARGIN).sum()
        shares, t = self._shares * (1 + growth.clamp_(min=-MARGIN)), self._features.times(end, precise=True)
        logs, residuals = log_shares(t), self._residuals(shares)
        value = -weights @ logs.gather(0, self._target)[0]
        divergence = weights @ torch.where(shares > 0, shares * (self._logs + growth.log1p() - logs), 0).sum(0)
        rounding = EPSILON * (self._features.term_sizes(end) + t.abs().amax(0) + shift)
        noise = (residuals * rounding).square().sum() + (EPSILON * value).square()  # a pinned row's loss may be huge
        numbers = torch.stack([value, value - divergence, infeasible, noise]).tolist()
        return Corrected(numbers[0], numbers[1], self._whole_slope(residuals), int(numbers[2]), numbers[3], 0.0)
