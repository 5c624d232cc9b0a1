"""Proximal Newton steps from ADMM's answer, until their decrement shows that little is left to gain.

Where Σfᵢ is far from convex, as a network is, a phase of quasi-Newton steps comes before each Newton step.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.certificates.stall import Stall
from torch_adadmm.methods.base import Method, Monitor, Position, Start
from torch_adadmm.methods.newton.black_box.panoc import panoc
from torch_adadmm.methods.task import Task
from torch_adadmm.objectives.base import Plane, add_planes
from torch_adadmm.oracle.requests import Products, Tangent
from torch_adadmm.penalties.custom import CustomPenalty
from torch_adadmm.subproblems.black_box import MAX_MATRIX, QuadraticModel
from torch_adadmm.team.team import Team

MARGIN = 4.0  # the excess over the model's decrease: it is 2 along an exponential tail
PATIENCE, NETWORK_PATIENCE = 7, 1  # Newton steps without a gain
WINDOW = 20  # quasi-Newton steps, at least, over which their gain is judged
HALVINGS = 200  # a model without curvature can overshoot by any factor


@dataclass(frozen=True)
class Polished:
    x: Tensor
    objective: float
    excess: float  # relative; 0 at an optimum of 0
    ending: str  # converged, max_iter, time_limit, precision or stalled
    steps: int
    subgradient: Tensor  # of h
    diagonal: Tensor  # of the Hessian
    is_zero: bool  # the objective is, to within the rounding of x


class _OutOfTime(Exception):
    """A large model takes many products, so the limit may pass within one step."""


class BlackBoxNewton(Method):
    name, max_delay = "single_steps", 0

    def __init__(self, team: Team, monitor: Monitor, h: CustomPenalty, tol: float, network: bool, first: int) -> None:
        """`first` is the number of updates that came before it."""
        self._team, self._monitor, self._h, self._tol, self._network = team, monitor, h, tol, network
        self._first, self._steps, self._limits = first, 0, torch.finfo(h.like.dtype)
        self._ending: str | None = None
        self._stall, self._excess, self._is_zero = Stall(gap_ratio=0.5), math.inf, False
        self._checked: list[tuple[int, Certificate]] = []

    @property
    def ending(self) -> str | None:
        return self._ending

    @property
    def iteration(self) -> int:
        return self._first + self._steps

    def start(self, starts: Sequence[Start], resumed: Position | None) -> None:
        self._x, self._plane = starts[0][0], add_planes(cast(Sequence[Plane], starts[0][1]))
        self._subgradient = self._diagonal = 0 * self._x
        self._quasi_newton = self._quasi_newton_steps() if self._network else None

    def change_penalty(self, task: Task) -> None:
        raise TypeError("a user's h has no path")

    def advance(self) -> None:
        if self._quasi_newton is None:
            self._newton_step(may_move=True)
        elif found := next(self._quasi_newton, None):
            self._excess = math.inf
            self._move(*found)
        else:
            self._quasi_newton = None

    def certify_latest(self) -> None:
        if self._network:  # a model could cost more than all the steps did
            self._excess = math.inf
        else:
            self._newton_step(may_move=False)

    def result(self, ending: str) -> Polished:
        known = self._subgradient, self._diagonal, self._is_zero
        return Polished(self._x, self._objective(), self._excess, ending, self._steps, *known)

    def _quasi_newton_steps(self) -> Iterator[tuple[Tensor, Plane]]:
        """They end once the last quarter of them has gained less than tol allows."""
        changes, floor = [0.0], max(self._tol / MARGIN, self._limits.eps)  # of the objective, since the first
        for x, plane, change in panoc(self._tangent, self._h, self._x, self._plane):
            yield x, plane
            changes.append(changes[-1] + change)
            window = max(WINDOW, len(changes) // 4)
            if len(changes) > window and changes[-1 - window] - changes[-1] <= floor * self._size():
                return

    def _newton_step(self, may_move: bool) -> None:
        """Its decrement estimates the excess. Quasi-Newton steps follow if the model has no minimiser."""
        x, eps, tiny, size = self._x, self._limits.eps, self._limits.tiny, self._size()
        try:
            model = QuadraticModel(partial(self._products, x), x, self._h, eps)
            z, self._subgradient, decrease = model.step(self._plane.slope, self._tol * size)
        except _OutOfTime:
            self._ending = "time_limit"
            return
        rounding = float(model.diagonal @ (4 * eps * x).square()) + tiny / eps
        self._diagonal, self._is_zero = model.diagonal, max(size, decrease) <= rounding
        self._excess = 0.0 if self._is_zero else MARGIN * abs(decrease) / max(size, tiny)
        self._stall.record(self._objective(), decrease, max(self._tol, 10 * eps))
        if self._excess <= self._tol:
            self._ending = "converged" if model.resolved or self._is_zero else "precision"
        if not may_move:
            return
        tries = 1 if self._ending else HALVINGS
        if better := _search(self._tangent, self._h, x, self._plane, z, self._subgradient, tries):
            self._move(*better)
        self._quasi_newton = self._quasi_newton_steps() if self._network or decrease == math.inf else None
        stalled = self._stall.has_stalled(NETWORK_PATIENCE if self._network else PATIENCE)
        if not self._ending and (stalled or not (better or self._quasi_newton)):
            blurred = not model.resolved or decrease <= 100 * max(rounding, eps * size)
            self._ending = "precision" if blurred else "stalled"

    def _move(self, x: Tensor, plane: Plane) -> None:
        self._x, self._plane, self._steps = x, plane, self._steps + 1
        self._checked.append((self.iteration, Certificate(x, x, self._objective(), self._excess)))
        self._monitor.updated()

    def _tangent(self, x: Tensor) -> Plane:
        return add_planes(self._team.gather(Tangent(x)))

    def _products(self, point: Tensor, directions: Tensor) -> Tensor:
        if len(point) > MAX_MATRIX and self._monitor.is_out_of_time():
            raise _OutOfTime
        products: Tensor = self._team.ask(Products(point, directions))
        return products

    def _objective(self) -> float:
        return self._plane.value + self._h.value(self._x)

    def _size(self) -> float:
        objective = self._objective()
        return abs(objective if math.isfinite(objective) else self._plane.value)

    def take_certificates(self) -> list[tuple[int, Certificate]]:
        checked, self._checked = self._checked, []
        return checked

    def figures(self) -> dict[str, float]:
        return {"loss/lagrangian": self._objective()}

    def advice(self, ending: str, column_name: Callable[[int], str]) -> str:
        if ending == "precision":
            wider = "Use float64 for the start and the data" if self._h.like.dtype == torch.float32 else "Raise tol"
            return f"{wider}, or centre and decorrelate the variables."
        return (
            "A function may have a kink here, which belongs in prox, or no minimum; or the Hessian is too "
            "ill-conditioned, and the variables need rescaling."
            + " ReLU and max pooling have kinks, so with them this is the usual end."
            * self._network
        )


def _search(
    tangent: Callable[[Tensor], Plane],
    h: CustomPenalty,
    x: Tensor,
    plane: Plane,
    z: Tensor,
    subgradient: Tensor,
    tries: int,
) -> tuple[Tensor, Plane] | None:
    """Backtracks from z. The subgradient there bounds the change in h, whose value may be unknown."""
    for halvings in range(tries):
        trial = h.rounded(h.project(x + (z - x) * 0.5**halvings) if halvings else z)
        if trial.equal(x):
            break
        there, move = tangent(trial), trial - x
        before, after = (float((one.slope + subgradient) @ move) for one in (plane, there))
        change = there.value - plane.value + float(subgradient @ move)
        # Where rounding hides the gain in the values, a slope that has levelled off still shows it.
        hidden = change <= 100 * torch.finfo(h.like.dtype).eps * abs(plane.value) and abs(after) < -before / 2
        if math.isfinite(change + after) and (change <= min(0.0, 1e-4 * before) or hidden):
            return trial, there
    return None
