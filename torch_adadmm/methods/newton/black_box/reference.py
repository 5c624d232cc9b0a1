import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, Certifier
from torch_adadmm.methods.newton.black_box.method import MARGIN, Polished
from torch_adadmm.objectives.base import Plane, add_planes
from torch_adadmm.penalties.custom import CustomPenalty


class ReferenceCertifier(Certifier):
    """Judges the paper's iterates against a polished point, which stands for the optimum."""

    has_gap = False

    def __init__(self, h: CustomPenalty, optimum: Polished, start: Tensor, tol: float) -> None:
        self._h, self._optimum = h, optimum
        # An optimum of 0 has no relative excess, so the distance to it counts. Only the start gives x = 0 a scale.
        length, first = self._length(optimum.x), self._length(start)
        self._scale = (length if length > (tol * torch.finfo(h.like.dtype).eps) * first else first) or 1.0

    def check(self, point: Tensor, evidence: Sequence[Plane]) -> Certificate:
        plane, optimum = add_planes(evidence), self._optimum
        objective, away = plane.value + self._h.value(point), point - optimum.x
        if optimum.is_zero or not optimum.objective:
            excess = self._length(away) / self._scale
        else:
            unseen = float(optimum.subgradient @ away) if self._h.function is None else 0.0
            excess = max(objective + unseen - optimum.objective, 0) / abs(optimum.objective) + optimum.excess / MARGIN
        found = Certificate(point, point, objective, excess if math.isfinite(excess) else math.inf, plane.slope)
        if self.best is None or found.gap <= self.best.gap:
            self.best = found
        return found

    def _length(self, v: Tensor) -> float:
        return math.sqrt(self._optimum.diagonal @ v.square())
