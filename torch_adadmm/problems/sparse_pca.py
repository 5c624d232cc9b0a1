"""Sparse PCA: min −mean (x·w)² + h(w) subject to ‖w‖₂ ≤ 1, on centred columns. Deflation gives further components."""

import logging
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import PlaneCertifier
from torch_adadmm.errors import InputError
from torch_adadmm.linalg.lanczos import leading_eigenpair
from torch_adadmm.methods.task import CurvatureHints, Readout, Task
from torch_adadmm.objectives.base import Plane, add_planes
from torch_adadmm.objectives.moments import merge_moments
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.oracle.requests import Spectrum, Tangent
from torch_adadmm.penalties.ball import InUnitBall
from torch_adadmm.problems.penalty import DEFAULT_ALPHA, alpha_max, make_penalty
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import Measure, Pose
from torch_adadmm.run.result import Fit, combined
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.solve import solve

log = logging.getLogger(__name__)


def fit_sparse_pca(cluster: Cluster, settings: Settings, classes: Sequence[object]) -> Fit:
    problem = settings.problem
    moments = merge_moments(cluster.ask(Measure()))
    columns = Scaling.of(moments, True, problem.standardize)
    variances = columns.variance * columns.scale.square()
    if problem.components > len(variances):
        raise InputError(f"problem.components is {problem.components}, but there are only {len(variances)} columns.")
    # The alpha that zeroes the model is hard to find. The one that zeroes every single-column model stands in.
    assert problem.alpha != "cv"
    alpha = DEFAULT_ALPHA * alpha_max(columns, problem, -variances) if problem.alpha is None else problem.alpha
    penalty = InUnitBall(make_penalty(columns, problem, alpha, problem.l1_ratio, intercept=False))

    basis = variances.new_zeros(0, len(variances))
    components, reports = variances.new_zeros(problem.components, len(variances)), []
    for number in range(problem.components):
        cluster.ask(Pose(columns, moments.weight, 2.0, deflation=basis))
        left = variances * (1 - basis.square().sum(0)).square()
        task = _task(cluster, penalty, left, float(variances.max()), settings.iterates_powers)
        report, w = solve(cluster, task, settings, {"alpha": alpha})
        components[number] = w * w[w.abs().argmax()].sign()
        reports.append(report)
        fresh = w - (basis @ w) @ basis
        if report.status not in ("converged", "max_iter"):
            break
        if fresh.norm() < 1e-8:
            log.warning(
                "No variance is left for component %d at alpha=%g, so it and any after it are 0.", number, alpha
            )
            break
        basis = torch.cat([basis, (fresh / fresh.norm())[None]])

    coef, intercept = map(np.array, zip(*map(columns.coefficients, components), strict=True))
    if problem.components == 1:
        coef, intercept = coef[0], intercept.reshape(())
    return Fit(combined(reports), alpha, coef, intercept)


def _task(cluster: Cluster, penalty: InUnitBall, variances: Tensor, scale: float, by_powers: bool) -> Task:
    """0 is a KKT point, so start at the best of the leading eigenvector, either way round, and the widest column."""

    def plane(w: Tensor) -> Plane:
        return add_planes(cluster.ask(Tangent(w)))

    scale = scale or 1.0
    greatest, leading = leading_eigenpair(lambda w: -plane(w).slope, len(variances))
    widest = torch.zeros_like(variances).index_fill_(0, variances.argmax(), 1)
    starts = [penalty.prox(w, variances.new_tensor(1e-300)) for w in (leading, -leading, widest)]
    start, tangent = min(((w, plane(w)) for w in starts), key=lambda pair: pair[1].value + penalty.value(pair[0]))
    if tangent.value > -1e-12 * scale:  # what deflation has left is rounding
        start = torch.zeros_like(start)
        tangent = plane(start)
    # ADMM needs each worker's own Lipschitz constant.
    own = [greatest / cluster.workers] if by_powers else [-low for low, _ in cluster.ask(Spectrum())]
    lipschitz = max(1e-12 * scale, *own)
    typical = torch.full_like(start, cluster.workers * lipschitz)
    certifier = PlaneCertifier(penalty, typical, convex=False)
    return Task(penalty, certifier, start, CurvatureHints(typical, negative=lipschitz), Readout(len(start)), [tangent])
