"""Weighted sums over rows, which workers measure and the master merges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.losses import Targets


@dataclass(frozen=True)
class Moments:
    weight: float
    mean: Tensor  # of each column
    scatter: Tensor  # Σ weight·(x − mean)²
    targets: Targets
    entries: int = 0  # that are stored
    class_weights: tuple[float, ...] = ()  # the weight of each class's rows
    median: Tensor | None = None  # of each column in a few rows, which an outlier does not move
    spread: Tensor | None = None  # the median distance from that
    offsets: Targets | None = None  # their mean and range, if the loss has to add any
    parts: Sequence["Moments"] = ()  # each worker's, once they are merged
    each: Tensor | None = None  # (3, targets): the mean, the least and the greatest value, if there are several

    @property
    def variance(self) -> Tensor:
        return self.scatter / self.weight


def check_finite(scatter: Tensor) -> None:
    """A NaN or an infinity in any row shows in its column's scatter, so no pass has to look for one."""
    if len(scatter) and not math.isfinite(scatter.max()):
        raise InputError("The data holds NaN, infinity or values too large to square. Correct them.")


def merge_moments(parts: Sequence[Moments]) -> Moments:
    """Works with differences from the first part, so that a constant keeps its exact value and a scatter of 0."""
    each = tuple(replace(part, median=None, spread=None) for part in parts)
    parts = [part for part in parts if part.weight > 0]
    if not parts:
        raise InputError("Every row has a weight of zero. Give some of them a positive one.")
    median, spread = (_middle([getattr(part, name) for part in parts]) for name in ("median", "spread"))
    if len(parts) == 1:
        return replace(parts[0], median=median, spread=spread, parts=each)
    weights = torch.tensor([part.weight for part in parts], dtype=torch.float64)
    weight = float(weights.sum())
    means = torch.stack([part.mean for part in parts])
    mean = means[0] + weights @ (means - means[0]) / weight
    scatter = torch.stack([part.scatter for part in parts]).sum(0) + weights @ (means - mean).square()
    entries = sum(part.entries for part in parts)
    by_class = tuple(map(sum, zip(*(part.class_weights for part in parts), strict=True)))
    targets = _merged([(part.weight, part.targets) for part in parts])
    shifted = [(part.weight, part.offsets or Targets(0.0, 0.0, 0.0)) for part in parts]
    offsets = _merged(shifted) if any(part.offsets for part in parts) else None
    return Moments(
        weight, mean, scatter, targets, entries, by_class, median, spread, offsets, each, _merged_each(parts, weights)
    )


def summarise(values: Tensor, weights: Tensor) -> Targets:
    """Of the rows that have weight."""
    if not (weight := float(weights.sum())) > 0:
        return Targets(0.0, math.inf, -math.inf)
    low, high = map(float, (values if weights.all() else values[weights > 0]).aminmax())
    mean = min(high, max(low, float(weights @ values) / weight))
    return Targets(mean, low, high, math.sqrt(float(weights @ (values - mean).square_()) / weight))


def summarise_each(values: Tensor, weights: Tensor) -> Tensor:
    """The same for each column, as `Moments.each`."""
    total, low, high = weights.new_tensor([[0.0], [math.inf], [-math.inf]]).repeat(1, values.shape[1])
    height, has_all = max(16, (2**16 if values.is_cpu else 2**26) // values.shape[1]), bool(weights.all())
    for block, own in zip(values.split(height), weights.split(height), strict=True):
        total.addmv_((block := block.double()).T, own)
        if len(block := block if has_all else block[own > 0]):
            low, high = low.minimum(block.amin(0)), high.maximum(block.amax(0))
    if not total.isfinite().all():
        raise InputError("A target holds NaN or infinity. Correct them.")
    return torch.stack([(total / weights.sum()).clamp_(low, high), low, high])


def _merged_each(parts: Sequence[Moments], weights: Tensor) -> Tensor | None:
    if parts[0].each is None:
        return None
    means, lows, highs = torch.stack([cast(Tensor, part.each) for part in parts], 1)
    low, high = lows.amin(0), highs.amax(0)
    return torch.stack([(weights @ means / weights.sum()).clamp_(low, high), low, high])


def _merged(parts: Sequence[tuple[float, Targets]]) -> Targets:
    low, high = min(part.low for _, part in parts), max(part.high for _, part in parts)
    total = sum(weight for weight, _ in parts)
    mean = min(high, max(low, sum(weight * part.mean for weight, part in parts) / total))
    deviation = math.hypot(*(math.sqrt(w / total) * math.hypot(p.deviation, p.mean - mean) for w, p in parts))
    return Targets(mean, low, high, deviation)


def _middle(parts: Sequence[Tensor]) -> Tensor | None:
    if parts[0] is None or len(parts) <= 2:  # of two, take the one that an outlier cannot have made
        return None if parts[0] is None else torch.where(parts[0].abs() < parts[-1].abs(), parts[0], parts[-1])
    return torch.stack(list(parts)).median(0).values
