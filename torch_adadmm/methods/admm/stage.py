from typing import cast

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.methods.admm.algorithm_4 import DualMaster
from torch_adadmm.methods.admm.block_rule import BlockRule
from torch_adadmm.methods.admm.master import Master
from torch_adadmm.methods.admm.messages import Begin, Stage
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.admm.tuning.anderson import RELAXATION, AndersonMaster
from torch_adadmm.methods.admm.tuning.planner import Planner
from torch_adadmm.methods.barrier import PartialBarrier
from torch_adadmm.penalties.base import PiecewiseSmooth
from torch_adadmm.working_sets.convex import AllCoordinates


def open_stage(
    version: int, scope: AllCoordinates, best: Certificate, chosen: Parameters, planner: Planner | None, workers: int
) -> tuple[Begin, Master]:
    """A fresh run of the paper's algorithm, from the best point so far and with λᵢ near −∇fᵢ."""
    scope.choose(best.point, best.slope, bool(planner and planner.is_diagonal))
    point = scope.restrict(best.point)
    metric = planner.rule(chosen.metric, scope, len(point)) if planner else chosen.metric.for_size(len(point))
    accelerated = isinstance(metric, BlockRule) and chosen.relaxation > 1 and not chosen.gamma
    stage = Stage(
        version,
        metric,
        RELAXATION if accelerated else chosen.relaxation,
        scope.coordinates,
        chosen.master_dual,
        chosen.packed,
        accelerated,
        costed=planner is not None and scope.coordinates is not None,
    )
    barrier = PartialBarrier(chosen.min_arrivals, chosen.tau, [0] * workers)
    kind = DualMaster if chosen.master_dual else AndersonMaster if accelerated else Master
    master = kind(scope.penalty, barrier, point, chosen.gamma / (workers * metric.rho))
    if not accelerated or best.slope is None:
        return Begin(stage, point, None), master
    slope = cast(PiecewiseSmooth, scope.penalty).face(point, scope.restrict(best.slope)).slope
    return Begin(stage, point, None, slope), master
