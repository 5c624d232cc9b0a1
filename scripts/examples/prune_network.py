"""Prunes a small network by a group penalty, with each rank's loss on its own rows.

    torchrun --standalone --nproc-per-node=2 scripts/examples/prune_network.py

A group is a column of a layer's weights: all that leaves one input, or one hidden unit.
"""

import os

import torch
from torch import Tensor, nn

from torch_adadmm import minimize

INPUTS, HIDDEN, ROWS = 10, 12, 300
ALPHA = 0.02


def rows(seed: int) -> tuple[Tensor, Tensor]:
    """The target needs three inputs and two units. Its noise has a variance of 0.01."""
    noise = torch.randn(ROWS, INPUTS + 1, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    x = noise[:, :INPUTS]
    return x, torch.tanh(x[:, :1] - x[:, 1:2]) + torch.tanh(2 * x[:, 2:3]) + 0.1 * noise[:, INPUTS:]


def penalty(weight: Tensor) -> Tensor:
    return ALPHA * weight.norm(dim=0).sum()


def prox(weight: Tensor, step: float) -> Tensor:
    norms = weight.norm(dim=0)
    return weight * torch.where(norms > ALPHA * step, 1 - ALPHA * step / norms, 0)


def main() -> None:
    rank, ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    x, y = rows(seed=rank)
    torch.manual_seed(0)
    first, last = nn.Linear(INPUTS, HIDDEN), nn.Linear(HIDDEN, 1)
    network = nn.Sequential(first, nn.Tanh(), last).double()

    def loss(model: nn.Module) -> Tensor:
        return nn.functional.mse_loss(model(x), y) / ranks

    weights = [first.weight, last.weight]
    solution = minimize(loss, network, prox=prox, penalty=penalty, prox_on=weights, tol=1e-4, transport="torchrun")

    if rank == 0:
        inputs, units = (weight.any(dim=0).nonzero().flatten().tolist() for weight in weights)
        new_x, new_y = rows(seed=ranks)
        print(f"status: {solution.status}")
        print(f"inputs kept: {inputs}")
        print(f"units kept: {len(units)} of {HIDDEN}")
        print(f"held-out squared error: {nn.functional.mse_loss(network(new_x), new_y).item():.4f}")


if __name__ == "__main__":
    main()
