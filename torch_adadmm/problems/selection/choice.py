"""Fits a supervised model at the alpha that the settings give, or that they say how to find."""

from collections.abc import Sequence

import numpy as np

from torch_adadmm.data import Rows
from torch_adadmm.penalties import PENALTIES
from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.problems.linear.targets import ManyTargets
from torch_adadmm.problems.linear.units import warn_of_units
from torch_adadmm.problems.selection.cross_validation import CrossValidation, ManyCrossValidation
from torch_adadmm.problems.selection.nonzeros import fit_nonzeros
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.result import Fit, PathPoint
from torch_adadmm.run.settings import Settings


def fit_supervised(
    cluster: Cluster,
    settings: Settings,
    classes: Sequence[object],
    targets: Sequence[str] = (),
    validation: Rows | None = None,
) -> Fit:
    """`targets` are their names, if there are several. The `validation` rows take the place of folds."""
    if targets:
        return _fit_many(cluster, settings, classes, targets, validation)
    problem = settings.problem
    if problem.alpha == "cv":
        choice = CrossValidation(cluster, settings, classes, validation)
        whole, fit = choice.whole, choice.fit()
    elif problem.nonzeros is None:
        whole = Supervised(cluster, settings, classes)
        fit = whole.fit(problem.alpha)
    else:
        whole, points = Supervised(cluster, settings, classes, path=True), list[PathPoint]()

        def solve(alphas: np.ndarray) -> PathPoint:
            points[:] = whole.path(alphas.tolist(), points[0] if points else None)
            return points[0]

        fit = fit_nonzeros(solve, np.array([whole.alpha_max() / problem.l1_ratio]), problem.nonzeros, True)
    if cluster.schema and whole.footing:
        warn_of_units(whole.footing, problem, fit.alpha, cluster.schema.feature_names)
    return fit


def _fit_many(
    cluster: Cluster, settings: Settings, classes: Sequence[object], targets: Sequence[str], validation: Rows | None
) -> Fit:
    problem = settings.problem
    if problem.alpha == "cv":
        return ManyCrossValidation(cluster, settings, classes, targets, validation).fit()
    whole = ManyTargets(cluster, settings, classes, targets, path=problem.nonzeros is not None)
    if problem.nonzeros is None:
        return whole.fit(problem.alpha)
    together = PENALTIES[problem.penalty].couples_targets
    return fit_nonzeros(whole.solve, whole.alpha_max() / problem.l1_ratio, problem.nonzeros, together)
