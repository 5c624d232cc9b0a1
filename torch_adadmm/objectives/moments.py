"""Weighted sums over rows, which workers measure and the master merges."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.losses import Targets


@dataclass(frozen=True)
class Moments:
    weight: float
    mean: Tensor  # of each column
    scatter: Tensor  # Σ weight·(x − mean)²
    targets: Targets
    entries: int = 0  # that are stored

    @property
    def variance(self) -> Tensor:
        return self.scatter / self.weight


def merge_moments(parts: Sequence[Moments]) -> Moments:
    """Works with differences from the first part, so that a constant keeps its exact value and a scatter of 0."""
    parts = [part for part in parts if part.weight > 0]
    weights = torch.tensor([part.weight for part in parts], dtype=torch.float64)
    weight = float(weights.sum())
    means = torch.stack([part.mean for part in parts]).cpu()
    mean = means[0] + weights @ (means - means[0]) / weight
    scatter = torch.stack([part.scatter for part in parts]).sum(0).cpu() + weights @ (means - mean).square()
    low, high = min(part.targets.low for part in parts), max(part.targets.high for part in parts)
    entries = sum(part.entries for part in parts)
    average = sum(part.weight * part.targets.mean for part in parts) / weight
    return Moments(weight, mean, scatter, Targets(min(high, max(low, average)), low, high), entries)
