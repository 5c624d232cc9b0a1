import torch

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.methods.admm.algorithm_4 import DualMaster
from torch_adadmm.methods.admm.master import Master
from torch_adadmm.methods.admm.messages import Begin, Stage
from torch_adadmm.methods.admm.pacer import Pacer
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.admm.tuning.pacing import NewtonPacer
from torch_adadmm.methods.barrier import PartialBarrier
from torch_adadmm.working_sets.convex import AllCoordinates


def open_stage(
    version: int, scope: AllCoordinates, best: Certificate, chosen: Parameters, workers: int, tol: float, cold: bool
) -> tuple[Begin, Master, Pacer]:
    """A fresh run of the paper's algorithm, from the best point so far. A `cold` one starts with λᵢ = 0."""
    scope.choose(best.point, best.slope)
    point = scope.restrict(best.point)
    metric = chosen.metric.for_size(len(point))
    stage = Stage(version, metric, chosen.relaxation, scope.coordinates, chosen.master_dual, chosen.packed)
    barrier = PartialBarrier(chosen.min_arrivals, chosen.tau, [0] * workers)
    kind = DualMaster if chosen.master_dual else Master
    master = kind(scope.penalty, barrier, point, chosen.gamma / (workers * metric.rho))
    newton = chosen.strategy.fitted_metric and metric.kind.whole
    pacer = NewtonPacer(master, chosen, tol) if newton else Pacer(master)
    return Begin(stage, point, torch.zeros_like(point) if cold else None), master, pacer
