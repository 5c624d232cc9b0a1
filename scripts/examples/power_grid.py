"""State estimation in an AC power grid, by weighted least squares. Each rank is an area, and keeps its meter readings.

    torchrun --standalone --nproc-per-node=3 scripts/examples/power_grid.py

The state is each bus's voltage: row 0 has the magnitudes, per unit, and row 1 the angles, in radians.
"""

import os
from collections.abc import Callable

import torch
from scipy.optimize import least_squares
from torch import Tensor

from torch_adadmm import minimize

BUSES = 12  # in an area
NOISE = 0.005  # of a meter, per unit


class Grid:
    """An area is a ring of buses with a few chords. Two tie lines join it to the next area."""

    def __init__(self, areas: int) -> None:
        torch.manual_seed(0)
        buses = areas * BUSES
        lines = [(bus, bus - bus % BUSES + (bus + 1) % BUSES) for bus in range(buses)]
        lines += [(bus, bus + BUSES // 2) for bus in range(buses) if bus % BUSES in (1, 4)]
        lines += [(bus, bus + BUSES) for bus in range(buses - BUSES) if bus % BUSES in (2, 9)]
        self.ends = torch.tensor(lines).T
        reactance = 0.05 + 0.15 * torch.rand(len(lines), dtype=torch.float64)
        self.admittance = 1 / torch.complex(reactance / 4, reactance)
        self.flat = torch.stack([torch.ones(buses), torch.zeros(buses)]).double()
        self.truth = pin_reference(self.flat + 0.03 * torch.randn_like(self.flat), 0)

    def meters(self, area: int, state: Tensor) -> Tensor:
        """The area's voltage magnitudes, and the active and reactive power that enters each line from its buses."""
        own = self.ends[0] // BUSES == area
        near, far = torch.polar(state[0], state[1])[self.ends[:, own]]
        power = near * (self.admittance[own] * (near - far)).conj()
        return torch.cat([state[0, area * BUSES : (area + 1) * BUSES], power.real, power.imag])

    def residuals(self, area: int) -> Callable[[Tensor], Tensor]:
        exact = self.meters(area, self.truth)
        readings = exact + NOISE * torch.randn(len(exact), generator=torch.Generator().manual_seed(area))
        return lambda state: (self.meters(area, state) - readings) / NOISE


def pin_reference(state: Tensor, step: float) -> Tensor:
    """The prox of a constraint is the projection onto it. Meters see only differences of angles, so bus 0 has 0."""
    state[1, 0] = 0
    return state


def solve_centrally(grid: Grid, areas: int) -> Tensor:
    """The check: SciPy, with all the readings in one place."""
    parts = [grid.residuals(area) for area in range(areas)]

    def residuals(flat: object) -> Tensor:
        state = torch.tensor(flat).view(2, -1)
        return torch.cat([*(part(state) for part in parts), state[1, :1] / NOISE])

    return torch.tensor(least_squares(residuals, grid.flat.flatten().numpy(), method="lm").x).view(2, -1)


def main() -> None:
    area, areas = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    grid = Grid(areas)
    residuals = grid.residuals(area)

    solution = minimize(lambda x: residuals(x).square().sum() / 2, grid.flat, prox=pin_reference, transport="torchrun")

    if area == 0:
        print(f"status: {solution.status}")
        print(f"largest error: {(solution.x - grid.truth).abs().max():.1e}")
        print(f"largest difference from a central solve: {(solution.x - solve_centrally(grid, areas)).abs().max():.1e}")


if __name__ == "__main__":
    main()
