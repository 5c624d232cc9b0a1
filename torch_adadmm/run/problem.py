"""A linear model's problem as the master sees it, from sums that the workers measure."""

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.admm.certificate import Certifier
from torch_adadmm.errors import InputError
from torch_adadmm.losses import LOSSES
from torch_adadmm.objectives.anchors import Anchors
from torch_adadmm.objectives.base import Plane, add_planes
from torch_adadmm.objectives.moments import merge_moments
from torch_adadmm.penalties.base import Penalty
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.requests import Measure, Pose
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.shard import typical_curvature

DEFAULT_ALPHA = 0.01  # of the smallest alpha that zeroes an L1 model


class LinearProblem:
    """The variables are the coefficients of the centred, scaled columns, then the intercept if there is one."""

    def __init__(self, cluster: Cluster, settings: Settings) -> None:
        self._problem = problem = settings.problem
        loss = LOSSES[problem.loss]()
        moments = merge_moments(cluster.ask(Measure()))
        if not moments.scatter.isfinite().all():
            raise InputError(f"The data holds NaN, infinity or values too large for {settings.dtype}. Correct them.")
        self.width = len(moments.mean)

        # Centring changes the iterates, though not the answer. The paper's plain method goes without.
        plain = settings.admm.rho != "auto" and settings.admm.metric in ("auto", "identity")
        centred = problem.fit_intercept and (problem.standardize or not plain)
        self._center = moments.mean if centred else torch.zeros_like(moments.mean)
        variance = moments.variance + (moments.mean - self._center).square()
        self._scale = (variance > 0).double()
        if problem.standardize:
            self._scale = torch.where(moments.variance > 0, moments.variance.rsqrt(), self._scale)

        best = loss.best_constant(moments.targets) if problem.fit_intercept else 0.0
        constants = (best, *loss.bracket(moments.targets), *[0.0] * plain) if problem.fit_intercept else (best,)
        curvature = loss.typical_curvature(moments.targets)
        answers = cluster.ask(Pose(self._center, self._scale, variance, moments.weight, curvature, constants))
        planes = [add_planes(planes) for planes in zip(*answers, strict=True)]
        self.typical = typical_curvature(self._scale, variance, curvature, problem.fit_intercept)
        self._balance = Anchors(planes[1], planes[2]).balance if problem.fit_intercept else None

        null = self._balance(planes[0]) if self._balance else planes[0]
        self.alpha_max = float(null.slope.abs().max())
        self.start = torch.zeros_like(self.typical)
        self.start_plane: Plane = planes[-1 if plain else 0]
        if problem.fit_intercept and not plain:
            self.start[-1] = best

    @property
    def alpha(self) -> float:
        return DEFAULT_ALPHA * self.alpha_max if self._problem.alpha is None else self._problem.alpha

    def penalty(self, alpha: float) -> Penalty:
        weights = torch.zeros_like(self.start)
        weights[: self.width] = alpha
        ratio = self._problem.l1_ratio
        return ElasticNet(ratio * weights, (1 - ratio) * weights, has_dual=alpha > 0)

    def certifier(self, penalty: Penalty) -> Certifier:
        return Certifier(penalty, self.typical, self._balance)

    def coefficients(self, point: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercept, in the data's own units."""
        coef = point[: self.width] * self._scale + 0.0  # adding 0 turns −0 into 0
        return coef.numpy(), (point[self.width :].sum() - self._center @ coef).numpy()
