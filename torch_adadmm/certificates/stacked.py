"""A duality gap for each of many targets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import ROUGH_GAP, ROUNDING, Certificate, Certifier
from torch_adadmm.objectives.targets import Tangents
from torch_adadmm.penalties.stacked import StackedNet


@dataclass
class StackedAnchors:
    """As `Anchors`: each target's tangents at two constant predictions, one on each side of its best."""

    constants: Tensor  # (2, targets), the lower first
    tangents: Sequence[Tangents]

    def balance(self, rows: Tensor, offsets: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        below, above = (side[rows] for side in self.tangents)
        tilts = slopes[:, -1]
        anchors = torch.where(tilts[:, None] > 0, below.slopes, above.slopes)
        heights = torch.where(tilts > 0, below.values, above.values)
        heights -= anchors[:, -1] * torch.where(tilts > 0, self.constants[0, rows], self.constants[1, rows])
        shares = (tilts / (tilts - anchors[:, -1])).nan_to_num_(0.0)
        return offsets.lerp(heights, shares), slopes.lerp(anchors, shares[:, None])


class StackCertifier(Certifier):
    """Its certificate has the sum of the objectives, and the largest gap."""

    def __init__(self, penalty: StackedNet, alphas: Tensor, anchors: StackedAnchors | None) -> None:
        """Without anchors, an intercept must be that of least squares on centred columns."""
        self.penalty, self.alphas, self._anchors, self._width = penalty, alphas, anchors, len(penalty.l1)
        self.objectives = torch.full_like(alphas, math.inf)
        self.bounds = torch.zeros_like(alphas)
        self.is_rough = False  # the objectives and the bounds prove nothing

    def objectives_at(self, rows: Tensor, points: Tensor, found: Tangents) -> Tensor:
        objectives = self.penalty.pooled(found.values) + self.alphas[rows] * self.penalty.values(
            points[:, : self._width]
        )
        return objectives.masked_fill_(~self.penalty.pooled(objectives + found.slopes.sum(1)).isfinite(), math.inf)

    def raise_bounds(self, rows: Tensor, points: Tensor, found: Tangents, noise: Tensor) -> None:
        width, slopes, alphas = self._width, found.slopes, self.alphas[rows]
        if self._anchors:
            offsets, slopes = self._anchors.balance(rows, found.values - torch.linalg.vecdot(slopes, points), slopes)
        else:
            offsets = found.values - slopes[:, width:].square().sum(1) / 2
            offsets -= torch.linalg.vecdot(slopes[:, :width], points[:, :width])
        bounds = alphas * self.penalty.lower_bounds((offsets - noise) / alphas, slopes[:, :width] / alphas[:, None])
        self.bounds[rows] = self.bounds[rows].maximum(bounds.nan_to_num_(0.0, 0.0, 0.0))

    @property
    def gaps(self) -> Tensor:
        """As `relative_gap`. An objective below 0 is all rounding, so it proves nothing."""
        gaps = (self.objectives / self.bounds - 1).clamp_(min=0).add_(ROUNDING)
        return gaps.masked_fill_(self.bounds <= 0, math.inf).masked_fill_(self.objectives == 0, 0)

    def check(self, point: Tensor, evidence: Sequence[Any] = ()) -> Certificate:
        """Sums up for the stack of points that the objectives belong to. The certificate shares its memory."""
        objective, gap = torch.stack([self.objectives.sum(), self.gaps.max()]).tolist()
        model = point.view(-1)
        gap = max(gap, ROUGH_GAP) if self.is_rough else gap
        self.best = self.latest = Certificate(model, model, objective, gap, is_rough=self.is_rough)
        return self.best
