"""Drives the real master and workers through a schedule of arrivals, with no transport between them."""

import numpy as np
import torch

from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices.build import as_matrix
from torch_adadmm.local_solvers.closed_form import ClosedForm
from torch_adadmm.losses import LOSSES
from torch_adadmm.methods.admm.master import Master
from torch_adadmm.methods.admm.messages import Begin, Consensus, Stage
from torch_adadmm.methods.admm.metric_rule import MetricRule
from torch_adadmm.methods.admm.responder import Responder
from torch_adadmm.methods.barrier import PartialBarrier
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.penalties.elastic_net import ElasticNet


def objective_of(x, y, loss="squared", weight=1.0, intercept=False, device="cpu", dtype="float64"):
    def filled(size, value):
        return torch.full((size,), value, dtype=torch.float64, device=device)

    rows, columns = x.shape
    features = Features(as_matrix(x, dtype, torch.device(device)), filled(columns, 0), filled(columns, 1), intercept)
    target = torch.tensor(y, device=device)
    return LinearObjective(features, LOSSES[loss](), target, filled(rows, weight), filled(features.size, 1))


def l1_penalty(size, alpha):
    return ElasticNet(torch.full((size,), alpha, dtype=torch.float64), torch.zeros(size, dtype=torch.float64))


def trace(objectives, penalty, rho, gamma, tau, wishes, start=None, min_arrivals=1, solver=ClosedForm):
    """Yields the master after each update, with the workers that it used. `wishes` are those that would like to."""
    count = len(objectives)
    zeros = torch.zeros(objectives[0].size, dtype=torch.float64)
    point = zeros if start is None else torch.from_numpy(start)
    master = Master(penalty, PartialBarrier(min_arrivals, tau, [0] * count), point, gamma / (count * rho))
    begin = Begin(Stage(1, MetricRule("identity", rho)), point, zeros if start is None else None)
    workers = [Responder(objective, solver, begin) for objective in objectives]
    for number, worker in enumerate(workers):
        master.receive(number, worker.opening())
    yield master, set()
    pending = {number: workers[number].answer(Consensus(point)) for number in master.release()}
    for wish in wishes:
        for number in wish:
            master.receive(number, pending.pop(number))
        for number in sorted(pending, key=lambda number: -master.barrier.delays[number]):
            if not master.is_open():
                master.receive(number, pending.pop(number))
        arrived = master.step()
        pending |= {number: workers[number].answer(Consensus(master.consensus)) for number in arrived}
        yield master, arrived


def random_wishes(workers, steps, seed):
    rng = np.random.default_rng(seed)
    odds = rng.uniform(0.05, 0.9, workers)
    return [set(np.flatnonzero(rng.random(workers) < odds).tolist()) for _ in range(steps)]
