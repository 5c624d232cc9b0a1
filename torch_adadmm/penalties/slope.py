import math
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.penalties.base import ModelPenalty, Terms
from torch_adadmm.penalties.clusters import Clusters
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.penalties.tying import Tying, resisted

FALSE_DISCOVERY_RATE = 0.1
MAX_SORTS = 100
ROUNDING = 2e-15


def benjamini_hochberg(count: int) -> np.ndarray:
    return -ndtri(FALSE_DISCOVERY_RATE * np.arange(1, count + 1) / (2 * count))


def _decreasing_fit(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    from scipy.optimize import isotonic_regression

    return isotonic_regression(values, weights=weights, increasing=False).x


def _sorted_prox(stiffness: np.ndarray, pull: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """argmin Σ ½·stiffnessⱼ·yⱼ² − pullⱼ·yⱼ + Σ weightsₖ·y₍ₖ₎ over y ≥ 0.

    Given the order, it is an isotonic regression. With one stiffness the order is the pull's. Otherwise each tie is
    sorted by the pull that is left on its members, which splits it if that gains, until none splits.
    """
    y, order = np.zeros_like(pull), np.flatnonzero(pull > weights[-1])
    order = order[np.argsort(-pull[order])]
    count = np.flatnonzero(pull[order] > weights[: len(order)]).max(initial=-1) + 1
    if not count:
        return y
    order, weights = order[:count], weights[:count]
    if uneven := stiffness[order].min() < stiffness[order].max():
        order = order[np.argsort((weights - pull[order]) / stiffness[order])]
    fit = _decreasing_fit((pull[order] - weights) / stiffness[order], stiffness[order])
    # Rounding can hide what is left on a very stiff member. The others get their chance on either side of it.
    sides, idle = 1 + (ROUNDING * pull.max() > 1e-12 * weights[0]), 0
    for turn in range(MAX_SORTS if uneven else 0):
        left, before = pull[order] * (1 + ROUNDING * (-1) ** turn) - stiffness[order] * fit, fit
        if ((fit[1:] == fit[:-1]) & (left[1:] > left[:-1])).any():
            order = order[np.lexsort((-left, -fit))]
            fit = _decreasing_fit((pull[order] - weights) / stiffness[order], stiffness[order])
        idle = idle + 1 if (np.abs(fit - before) <= ROUNDING * np.abs(fit)).all() else 0
        if idle == sides:
            break
    y[order] = fit.clip(min=0)
    return y


def _best_subset(pushes: np.ndarray, costs: np.ndarray, diagonal: np.ndarray) -> tuple[float, np.ndarray, float]:
    """The members that gain the most by moving as one, if k of them pay the first k costs: gain, members and speed."""
    order = np.argsort(-pushes)
    gains = (pushes[order] - costs).cumsum()
    members, gain = order[: gains.argmax() + 1], max(0.0, gains.max())
    speed = gain / diagonal[members].sum()
    return gain * speed, members, speed


@dataclass
class Slope(Tying):
    """Σ weightsₖ·(factors·|z|)₍ₖ₎ + ½·Σ l2ⱼ·zⱼ², with all outputs' coefficients in one order, from the largest down."""

    weights: np.ndarray  # one for each factor above 0
    factors: np.ndarray  # 0 for a coordinate that takes no part
    l2: Tensor
    lower: np.ndarray  # 0 or infinite
    upper: np.ndarray
    has_dual: bool = True

    settings = ("slope_weights",)

    def __post_init__(self) -> None:
        self._free, self._members = self.factors == 0, np.flatnonzero(self.factors)
        self._units = np.where(self._free, 1.0, self.factors)
        # Dividing a tie by unequal factors rounds it.
        self.resolution = 0.0 if (self._units == 1).all() else 2e-15

    @classmethod
    def check(cls, *settings: Any) -> None:
        (weights,) = settings
        for weight in weights:
            if not isinstance(weight, Real) or isinstance(weight, bool) or not 0 <= float(weight) < math.inf:
                raise InputError(f"problem.slope_weights takes finite numbers of at least 0, not {weight!r}.")
        for before, after in pairwise(weights):
            if after > before:
                raise InputError(
                    f"problem.slope_weights rises from {before:g} to {after:g}. List them from the largest down."
                )

    @classmethod
    def build(cls, terms: Terms, *settings: Any) -> ModelPenalty:
        plain, (given,), (lower, upper) = ElasticNet.build(terms), settings, terms.box()
        if any((np.isfinite(bound) & (bound != 0)).any() for bound in (lower, upper)):
            raise InputError(
                "SLOPE takes no bound but 0, which fixes a coefficient's sign. "
                "Remove the others from problem.lower and problem.upper, or use problem.penalty=elastic_net."
            )
        count = int((terms.l1 + terms.l2).count_nonzero())
        if not count:
            return plain
        if len(given) not in (0, 1, count // terms.outputs, count):
            raise InputError(
                f"problem.slope_weights lists {len(given)} values for {count // terms.outputs} penalised columns. "
                "Give one for each" + f", or one for each of their {count} coefficients" * (terms.outputs > 1) + "."
            )
        weights = np.array(given, float).repeat(count // len(given)) if len(given) else benjamini_hochberg(count)
        l1 = terms.l1.numpy()
        if weights[0] == weights[-1] or not l1.any():
            return ElasticNet.build(replace(terms, l1=float(weights[0]) * terms.l1))
        has_dual = bool(terms.by_output((l1 > 0) | (lower == upper)).all())
        return cls(l1.max() * weights, l1 / l1.max(), terms.l2, lower, upper, has_dual)

    def _norm(self, z: np.ndarray) -> float:
        sizes = np.abs(z) * self.factors
        sizes = np.sort(sizes[sizes != 0])[::-1][: len(self.weights)]
        return float(sizes @ self.weights[: len(sizes)])

    def _pushes(self, pull: np.ndarray) -> np.ndarray:
        """On each factorⱼ·|zⱼ|, as far as the bounds let it act."""
        return np.abs(pull.clip(self.lower, self.upper)) / self._units

    def _minimum(self, stiffness: np.ndarray, pull: np.ndarray) -> np.ndarray:
        pushes, stiffness = self._pushes(pull), stiffness / self._units**2
        with np.errstate(divide="ignore"):
            sizes = np.divide(pushes, stiffness, out=np.zeros_like(pull), where=self._free & (pushes > 0))
        if len(members := self._members):
            sizes[members] = _sorted_prox(stiffness[members], pushes[members], self.weights)
        return np.sign(pull) * sizes / self._units

    def _violation(self, pull: np.ndarray, zeros: np.ndarray) -> np.ndarray:
        """The zeros face the weights that the others leave. Those that would leave together share one ratio."""
        pushes = self._pushes(pull)
        ratios = np.where(self._free & (pushes > 0), np.inf, 0.0)
        if len(order := self._members[zeros[self._members]]):
            order = order[np.argsort(-pushes[order])]
            weights = self.weights[-len(order) :].clip(min=1e-100 * self.weights[0])
            ratios[order] = _decreasing_fit(pushes[order] / weights, weights)
        return ratios

    def kkt_violation(self, slope: Tensor) -> Tensor:
        return self.violation_at(torch.zeros_like(slope), slope)

    def violation_at(self, z: Tensor, slope: Tensor) -> Tensor:
        return torch.from_numpy(self._violation(-slope.numpy(), z.numpy() == 0))

    def lower_bound(self, offset: float, slope: Tensor) -> float:
        if self.l2.any():
            return super().lower_bound(offset, slope)
        return offset * self._scales(-slope.numpy())[0]

    def _scales(self, pull: np.ndarray) -> tuple[float, float]:
        return resisted(self._violation(pull, np.ones(len(pull), bool)).max(initial=0.0)), 1.0

    def restricted(self, coordinates: Tensor) -> Self:
        kept = {name: getattr(self, name)[coordinates.numpy()] for name in ("factors", "lower", "upper")}
        return replace(self, weights=self.weights[: np.count_nonzero(kept["factors"])], l2=self.l2[coordinates], **kept)

    def unbounded(self) -> Tensor:
        return torch.from_numpy(self._free & (self.lower < self.upper))

    def _ranking(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the largest down: the coordinates, their sizes, and whether each opens a cluster."""
        sizes = np.abs(x) * self.factors
        order = self._members[np.argsort(-sizes[self._members])]
        sizes, opens = sizes[order], np.ones(len(order), bool)
        opens[1:] = sizes[:-1] > sizes[1:] * (1 + self.resolution)
        return order, sizes, opens

    def face(self, z: Tensor, slope: Tensor) -> Clusters:
        x = z.numpy()
        order, sizes, opens = self._ranking(x)
        order, weights, clusters = order[sizes > 0], self.weights[sizes > 0], opens[sizes > 0].cumsum() - 1
        signs, counts = np.sign(x[order]), np.bincount(clusters)
        pull, labels, rates = np.zeros_like(x), np.full(len(x), -1), np.ones_like(x)
        pull[order] = signs * self.factors[order] * (np.bincount(clusters, weights) / counts)[clusters]
        labels[order], rates[order] = clusters, signs / self.factors[order]
        loose = self._free & (self.lower < x) & (x < self.upper)
        labels[loose] = len(counts) + np.arange(loose.sum())
        slope, smooth = slope.addcmul(self.l2, z) + torch.from_numpy(pull), labels >= 0
        return Clusters(slope, torch.from_numpy(smooth), labels[smooth], rates[smooth])

    def split(self, z: Tensor, slope: Tensor, noise: Tensor, diagonal: Tensor) -> Tensor:
        """Part of a cluster may rise and take its greatest weights, or fall and take its least."""
        x, pull, units = z.numpy(), -slope.numpy(), self._units
        signs = np.sign(np.where(x == 0, pull.clip(self.lower, self.upper), x))
        pushes, margins, stiffness = signs * pull / units, noise.numpy() / units, diagonal.numpy() / units**2
        speeds = (self._free & (x == 0)) * (pushes - margins).clip(min=0) / stiffness
        order, sizes, opens = self._ranking(x)
        for start, stop in pairwise([*np.flatnonzero(opens), len(order)]):
            if stop == start + 1 and sizes[start]:
                continue
            members, costs = order[start:stop], self.weights[start:stop]
            costs = costs - costs.mean() if sizes[start] else costs  # the face's slope has the mean
            gain, moving, speed = _best_subset(pushes[members] - margins[members], costs, stiffness[members])
            if sizes[start]:
                falling = _best_subset(-pushes[members] - margins[members], -costs[::-1], stiffness[members])
                moving, speed = (falling[1], -falling[2]) if falling[0] > gain else (moving, speed)
            speeds[members[moving]] = speed
        return torch.from_numpy(signs * speeds / units)

    def kinks(self, z: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """A coordinate meets 0, or the slowest of a cluster meet the fastest of the one below."""
        x, d = z.numpy(), direction.numpy()
        signs, at = np.sign(np.where(x == 0, d, x)), np.zeros_like(x)
        stops = (signs * d < 0) & (~self._free | (np.where(d > 0, self.upper, self.lower) == 0))
        order, sizes, opens = self._ranking(x)
        speeds, starts, clusters = (signs * d * self.factors)[order], np.flatnonzero(opens), opens.cumsum() - 1
        with np.errstate(all="ignore"):
            reach = np.where(stops, -x / d, np.inf)
            if len(starts) > 1:
                down, up = np.minimum.reduceat(speeds, starts), np.maximum.reduceat(speeds, starts)
                high, low, falling, rising = sizes[starts[:-1]], sizes[starts[1:]], down[:-1], up[1:]
                meeting = np.append(np.where(rising > falling, (high - low) / (rising - falling), np.inf), np.inf)
                slower = np.abs(falling) < np.abs(rising)  # it keeps more digits
                place = np.where(slower, high + meeting[:-1] * falling, low + meeting[:-1] * rising).clip(min=0)
                for pairs, edge in ((clusters, down[clusters]), (clusters - 1, up[clusters])):
                    sooner = (np.abs(speeds - edge) <= self.resolution * np.abs(edge)) & (meeting[pairs] < reach[order])
                    reach[order[sooner]], at[order[sooner]] = meeting[pairs[sooner]], place[pairs[sooner]]
        return torch.from_numpy(reach), torch.from_numpy(signs * at / self._units)
