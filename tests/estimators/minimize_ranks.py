"""What each rank runs for test_minimize_script.py. It saves the outcome of each case in the given folder."""

import os
import sys
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import mse_loss, softshrink

from tests.fitting import regression
from torch_adadmm import InputError, RunError, minimize

RANKS, ALPHA = 3, 0.1
X, Y = map(torch.tensor, regression())
L1 = {"prox": lambda v, step: softshrink(v, ALPHA * step), "penalty": lambda v: ALPHA * v.abs().sum()}


def network(seed):
    """Ranks differ in its trained parameters, its frozen ones and its buffers."""
    torch.manual_seed(seed)
    module = nn.Sequential(nn.Linear(8, 5).requires_grad_(False), nn.BatchNorm1d(5, affine=False), nn.Linear(5, 1))
    module.double()(X)
    module.register_buffer("scale", torch.tensor(seed, dtype=torch.bfloat16))
    return module.eval()


def cases(rank, folder):
    x, y = X.chunk(RANKS)[rank], Y.chunk(RANKS)[rank]

    def loss(model):
        return mse_loss(model(x).flatten(), y) / (2 * RANKS)

    def fit(module, function=loss, **options):
        return minimize(function, module, transport="torchrun", **options)

    def trained():
        module = network(rank)
        solution = fit(module, prox_on="2.weight", tol=1e-10, log_dir=folder / f"logs_{rank}", **L1)
        return vars(solution), module.state_dict()

    def two_wells():
        start = torch.tensor([-0.8 if rank else 0.8], dtype=torch.float64)
        return vars(fit(start, [lambda w: (w.square() - 1).square().sum() + 1]))

    def failing():
        module, calls = network(rank), iter(range(1000))
        try:
            fit(module, lambda model: loss(model) + 0 / (rank != 1 or next(calls) < 20))
        except RunError as error:
            return str(error), module.state_dict()

    yield "another shape", lambda: fit(torch.zeros(2 + (rank == 2)), torch.sum)
    yield "another module", lambda: fit(nn.Linear(8, 1, bias=rank != 1))
    yield "another choice", lambda: fit(network(0), prox_on="2.bias" if rank == 2 else "2.weight", **L1)
    yield "another tol", lambda: fit(network(0), tol=1e-3 if rank == 1 else 1e-4)
    yield "two functions", lambda: fit(network(0), [loss] * (1 + (rank == 1)))
    yield "no number", lambda: fit(network(0), loss if rank != 2 else lambda model: model(x))
    yield from {"failing": failing, "trained": trained, "two wells": two_wells}.items()


if __name__ == "__main__":
    rank, folder, outcomes = int(os.environ["RANK"]), Path(sys.argv[1]), {}
    for name, case in cases(rank, folder):
        try:
            outcomes[name] = case()
        except InputError as error:
            outcomes[name] = str(error)
    torch.save(outcomes, folder / f"{rank}.pt")
