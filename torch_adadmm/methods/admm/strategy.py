"""Every choice that the paper leaves open. `Settings.strategy` picks one of the two values here."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Strategy:
    newton: bool  # proximal Newton runs in the place of ADMM, where the problem allows it
    dual_ascent: bool  # it is the local solver of a wide SVM
    fitted_metric: bool  # Pᵢ follows the Hessian, unless the user names a metric
    relaxation: float  # a
    quorum: float  # A is this share of the workers, and at least 1
    rounds_of_delay: int | None  # τ, in rounds of all workers, each of which takes N/A updates. None is τ = 10.
    grace: float  # of a typical round: how long the master waits for workers that are about due
    patient: bool  # an accelerated stage waits for a worker that is slow for good, since a run needs its rounds anyway
    centred: bool  # centre the columns, and start at the best constant. That changes the iterates, not the answer.
    working_set: bool
    sampled_hessian: bool
    patience: int  # certificates without progress, after which the run has stalled
    fallbacks: int  # to safer parameters, in a row and without progress between them
    budget: float = math.inf  # certificates after which even a run that gains has stalled


PAPER = Strategy(
    newton=False,
    dual_ascent=False,
    fitted_metric=False,
    relaxation=1.0,
    quorum=0.0,
    rounds_of_delay=None,
    grace=0.0,
    patient=False,
    centred=False,
    working_set=False,
    sampled_hessian=False,
    patience=1000,  # it wanders for long, and has nothing to fall back to
    fallbacks=0,
)

TUNED = Strategy(
    newton=True,
    dual_ascent=True,
    fitted_metric=True,
    relaxation=1.4,  # 2 is Newton's method, but unstable where the Hessian changes
    quorum=0.5,  # an update costs a prox in a matrix's norm, so it should carry much news
    rounds_of_delay=20,  # so that τ binds only for a worker that has all but stopped
    grace=0.3,  # missing an update by a hair costs a worker a whole round
    patient=True,
    centred=True,
    working_set=True,
    sampled_hessian=True,
    patience=12,  # about the length of a whole run
    fallbacks=4,
)
