import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.linalg.chain import solve_chain
from torch_adadmm.penalties.base import ModelPenalty, Terms
from torch_adadmm.penalties.clusters import Clusters
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.penalties.tying import Tying, resisted


@dataclass
class FusedLasso(Tying):
    """Σ l1ⱼ·|zⱼ| + ½·l2ⱼ·zⱼ² + linksⱼ·|zⱼ₊₁ − zⱼ|, within the bounds. Each output's columns form one chain."""

    l1: np.ndarray
    l2: Tensor
    links: np.ndarray  # 0 at the end of a chain
    lower: np.ndarray
    upper: np.ndarray
    has_dual: bool = True
    compact: bool = False
    restrictable: bool = True

    settings = ("fusion",)

    @classmethod
    def check(cls, *settings: Any) -> None:
        (fusion,) = settings
        if not 0 <= fusion < math.inf:
            raise InputError(f"problem.fusion must be a finite number of at least 0, not {fusion!r}.")

    @classmethod
    def build(cls, terms: Terms, *settings: Any) -> ModelPenalty:
        plain, (fusion,) = ElasticNet.build(terms), settings
        links = np.zeros(len(terms.l1))
        terms.by_output(links)[:, :-1] = terms.alpha * fusion
        if not links.any():
            return plain
        l1, (lower, upper) = terms.l1.numpy(), terms.box()
        # One coordinate that cannot run away holds its whole chain.
        charged = l1 + terms.l2.numpy() > 0
        held = all(terms.by_output(charged | np.isfinite(bound)).any(1).all() for bound in (lower, upper))
        return cls(l1, terms.l2, links, lower, upper, held, plain.compact, held and bool(l1.any()))

    def _norm(self, z: np.ndarray) -> float:
        return float(self.l1 @ np.abs(z) + self.links[:-1] @ np.abs(z[1:] - z[:-1]))

    def _minimum(self, stiffness: np.ndarray, pull: np.ndarray) -> np.ndarray:
        return solve_chain(stiffness, pull, self.l1, self.links, self.lower, self.upper)

    def _dual_norm(self, pull: np.ndarray, falling: np.ndarray, rising: np.ndarray) -> float:
        """max pull·d/norm(d), for d that fall and rise only at those coordinates, by Dinkelbach's method."""
        ratio, flat, box = 0.0, np.zeros_like(pull), (-1.0 * falling, 1.0 * rising)
        while True:
            direction = solve_chain(flat, pull, ratio * self.l1, ratio * self.links, *box)
            gain, cost = float(pull @ direction), self._norm(direction)
            if not cost:
                return math.inf if gain > 0 else ratio
            if not gain / cost > ratio:
                return ratio
            ratio = gain / cost

    def _scales(self, pull: np.ndarray) -> tuple[float, float]:
        falling, rising, bare = np.isinf(self.lower), np.isinf(self.upper), self.l2.numpy() == 0
        low = resisted(self._dual_norm(pull, falling, rising))
        return low, low if bare.all() else resisted(self._dual_norm(pull, falling & bare, rising & bare))

    def kkt_violation(self, slope: Tensor) -> Tensor:
        """A chain that nothing holds is taken to be at its best level."""
        runs, held = self.drifts(torch.full_like(slope, math.nan))
        pull = -slope.numpy()
        for run in runs:
            pull[run] -= pull[run].mean()
        return torch.full_like(slope, held._dual_norm(pull, held.lower < 0, held.upper > 0))

    def violation_at(self, z: Tensor, slope: Tensor) -> Tensor:
        """The levels of a prox with the weights l1: those above 1 are the runs of zeros that would leave together."""
        x, pull = z.numpy(), -self.face(z, slope).slope.numpy()
        open_ = (
            np.where((x == 0) & (bound != 0), end, 0) for bound, end in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        return torch.from_numpy(np.abs(solve_chain(self.l1, pull, np.zeros_like(x), self._ties(x), *open_)))

    def restricted(self, coordinates: Tensor) -> Self:
        """A link to a coordinate that stays at 0 adds to l1."""
        kept, inside = coordinates.numpy(), np.zeros(len(self.l1), bool)
        inside[kept] = True
        cut = self.links * (inside != np.roll(inside, -1))
        l1, links = (self.l1 + cut + np.roll(cut, 1))[kept], (self.links - cut)[kept]
        return replace(
            self, l1=l1, l2=self.l2[coordinates], links=links, lower=self.lower[kept], upper=self.upper[kept]
        )

    def unbounded(self) -> Tensor:
        cost = self.l1 + self.l2.numpy() + self.links + np.roll(self.links, 1)
        return torch.from_numpy((cost == 0) & np.isinf(self.upper - self.lower))

    def drifts(self, z: Tensor) -> tuple[list[slice], Self]:
        """Such a chain loses its bounds, which do not bind, and its first coordinate is held at 0 instead."""
        if self.has_dual:
            return [], self
        x, ends, lower, upper = z.numpy(), np.flatnonzero(self.links == 0) + 1, self.lower.copy(), self.upper.copy()
        held = (self.l1 + self.l2.numpy() > 0) | (x == lower) | (x == upper)
        runs = [run for run in map(slice, [0, *ends], ends) if run.stop > run.start + 1 and not held[run].any()]
        for run in runs:
            lower[run], upper[run] = -np.inf, np.inf
            lower[run.start] = upper[run.start] = 0
        return runs, replace(self, lower=lower, upper=upper, has_dual=True)

    def _ties(self, x: np.ndarray) -> np.ndarray:
        """The links between equal coordinates."""
        return self.links * np.append(x[1:] == x[:-1], False)

    def face(self, z: Tensor, slope: Tensor) -> Clusters:
        x = z.numpy()
        flows = self.links[:-1] * np.sign(x[1:] - x[:-1])
        pull = self.l1 * np.sign(x) - np.diff(flows, prepend=0, append=0)
        opens = np.append(True, self._ties(x)[:-1] == 0)
        runs = opens.cumsum() - 1
        kinked = ((x == 0) & (self.l1 > 0)) | (x <= self.lower) | (x >= self.upper)
        smooth = np.bincount(runs, kinked)[runs] == 0
        labels = opens[smooth].cumsum() - 1
        slope = slope.addcmul(self.l2, z) + torch.from_numpy(pull)
        return Clusters(slope, torch.from_numpy(smooth), labels, np.ones(len(labels)))

    def split(self, z: Tensor, slope: Tensor, noise: Tensor, diagonal: Tensor) -> Tensor:
        """The prox of h's directional derivative, which is again a fused lasso."""
        x = z.numpy()
        box = np.where(x <= self.lower, 0, -np.inf), np.where(x >= self.upper, 0, np.inf)
        l1 = self.l1 * (x == 0) + noise.numpy()
        return torch.from_numpy(solve_chain(diagonal.numpy(), -slope.numpy(), l1, self._ties(x), *box))

    def kinks(self, z: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """A run that moves as one meets a bound of one of its members, 0, or the run on either side."""
        x, d = z.numpy(), direction.numpy()
        opens = np.append(True, (self._ties(x)[:-1] == 0) | (d[1:] != d[:-1]))
        starts, runs = np.flatnonzero(opens), opens.cumsum() - 1
        level, speed = x[starts], d[starts]
        lower, upper = np.maximum.reduceat(self.lower, starts), np.minimum.reduceat(self.upper, starts)
        at = np.where(speed > 0, upper, lower)
        at[(np.add.reduceat(self.l1, starts) > 0) & (np.sign(at) * np.sign(level) < 0)] = 0
        with np.errstate(all="ignore"):
            reach = np.where(speed != 0, (at - level) / speed, np.inf)
            meeting = np.diff(level) / -np.diff(speed)
            meeting[~(meeting > 0) | (self.links[starts[1:] - 1] == 0)] = np.inf
            slower = np.arange(len(meeting)) + (np.abs(speed[1:]) < np.abs(speed[:-1]))  # it keeps more digits
            place = level[slower] + meeting * speed[slower]
        for side in (slice(None, -1), slice(1, None)):
            sooner = meeting < reach[side]
            reach[side][sooner], at[side][sooner] = meeting[sooner], place[sooner]
        return torch.from_numpy(reach[runs]), torch.from_numpy(at.clip(lower, upper)[runs])
