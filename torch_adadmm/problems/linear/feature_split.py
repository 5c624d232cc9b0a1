"""A linear model with its columns split over the workers, solved through its dual.

min over w of L(Σ Aᵢwᵢ + b) + Σ hᵢ(wᵢ) has the dual min over θ of Σ hᵢ*(−Aᵢᵀθ) + L*(θ), which is again of the
paper's form. The consensus θ has one entry a row, so this suits data with few rows and many columns.
"""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, Certifier
from torch_adadmm.errors import InputError
from torch_adadmm.losses import Shifted, make_loss
from torch_adadmm.methods.task import CurvatureHints, Readout, Task
from torch_adadmm.objectives.base import Share
from torch_adadmm.objectives.moments import summarise
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.oracle.requests import Tangent
from torch_adadmm.penalties.conjugate import ConjugateLoss
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.problems.penalty import DEFAULT_ALPHA, alpha_max, make_penalty
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import Measure, PoseDual
from torch_adadmm.run.result import Fit
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.solve import solve


def fit_feature_split(cluster: Cluster, settings: Settings, classes: Sequence[object]) -> Fit:
    if len(classes) > 2:
        raise InputError(f"problem.split=features takes two classes, not {len(classes)}. Use problem.split=rows.")
    problem, loss = settings.problem, make_loss(settings.problem.loss, settings.problem)
    parts, (target, *_), (weights, *_), (offsets, *_) = zip(*cluster.ask(Measure()), strict=True)
    columns = Scaling(*(torch.cat([getattr(part, name) for part in parts]) for name in vars(parts[0])))
    if offsets is not None and loss.of_residual:
        target, offsets = target - offsets, None
    targets = summarise(target, weights)
    loss.check(targets)
    curvature = loss.typical_curvature(targets)
    loss.calibrate(curvature)
    loss = loss if offsets is None else Shifted(loss, offsets)

    conjugate = ConjugateLoss(loss, target, weights, problem.fit_intercept, torch.zeros_like(target))
    start = _balanced_gradient(conjugate, conjugate.predictions)

    def pose(alpha: float, coef: Tensor | None = None) -> ElasticNet:
        penalty = make_penalty(columns, problem, alpha, problem.l1_ratio, intercept=False)
        net = cast(ElasticNet, penalty)  # the settings allow no other
        cluster.ask(PoseDual(net.l1, net.l2, net.bounds, curvature, coef))
        return net

    alpha = problem.alpha
    assert alpha != "cv"
    if alpha is None:
        pose(1.0)
        slope = torch.cat([share.slope for share in cluster.ask(Tangent(start))])
        alpha = DEFAULT_ALPHA * alpha_max(columns, problem, slope)

    def from_saved(model: Tensor) -> Tensor:
        """The workers take the coefficients back, and θ follows from their predictions."""
        pose(alpha, columns.from_units(model)[:-1])
        predictions = torch.stack([share.predictions for share in cluster.ask(Tangent(start))]).sum(0)
        return _balanced_gradient(conjugate, predictions)

    readout = Readout(len(columns.scale), columns.in_units, from_saved, len(columns.scale) + 1)
    task = Task(
        conjugate, DualCertifier(conjugate, pose(alpha)), start, CurvatureHints(1 / (curvature * weights)), readout
    )
    report, model = solve(cluster, task, settings, {"alpha": alpha})
    return Fit(report, alpha, *columns.coefficients(model))


class DualCertifier(Certifier):
    """The workers' coefficients give the model and its objective, and θ gives the lower bound."""

    def __init__(self, conjugate: ConjugateLoss, penalty: ElasticNet) -> None:
        self._conjugate, self._penalty = conjugate, penalty

    def check(self, point: Tensor, evidence: Sequence[Share]) -> Certificate:
        conjugate = self._conjugate
        coef, slope = (torch.cat([getattr(share, name) for share in evidence]) for name in ("coef", "slope"))
        predictions = torch.stack([share.predictions for share in evidence]).sum(0)
        intercept = _best_intercept(conjugate, predictions)
        losses = conjugate.loss.tangent(predictions + intercept, conjugate.target)[0]
        objective = float((conjugate.weights @ losses).nan_to_num(math.inf)) + self._penalty.value(coef)
        offset = -conjugate.value(point) - 2 * abs(intercept * float(point.sum()))  # Σθ is 0 but for rounding
        model = torch.cat([coef, coef.new_tensor([intercept])])
        bound = self._penalty.lower_bound(offset, slope) if slope.isfinite().all() else 0.0
        return self._bounded(point, model, objective if math.isfinite(objective) else math.inf, bound)


def _balanced_gradient(conjugate: ConjugateLoss, predictions: Tensor) -> Tensor:
    """The θ of some predictions, with Σθ = 0 if there is an intercept."""
    conjugate.predictions = predictions + _best_intercept(conjugate, predictions)
    return conjugate.gradient_at(conjugate.predictions)


def _best_intercept(conjugate: ConjugateLoss, predictions: Tensor) -> float:
    from scipy.optimize import brentq  # slow to import, and every process imports this module

    def tilt(intercept: float) -> float:
        slopes = conjugate.loss.evaluate(predictions + intercept, conjugate.target)[1]
        return float((conjugate.weights @ slopes).nan_to_num())

    reach = 1.0
    while conjugate.intercept and reach < 1e300:
        if tilt(-reach) <= 0 <= tilt(reach):
            return float(brentq(tilt, -reach, reach, xtol=1e-15 * reach, disp=False))
        reach *= 4
    return 0.0
