"""The master: the prox of h in a diagonal metric, and a certificate whenever one may end the run."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, PlaneCertifier
from torch_adadmm.methods.admm.ascent.requests import Ascend, Attest, Open
from torch_adadmm.objectives.base import Plane, add_planes, add_up, gathered
from torch_adadmm.oracle.oracle import Asker
from torch_adadmm.oracle.requests import Place
from torch_adadmm.penalties.base import PiecewiseSmooth

STIFFNESS = 4.0  # Pᵢ over the geometric mean of the least curvature, which is the ridge, and the diagonal's
RELAXATION = 1.5  # from about 1.8, one sweep is too rough a solve, and the run diverges
# Of the loss's part of the gap to the penalty's. Above, the workers disagree and P is too soft. Below, it is too stiff.
SMOOTH_BALANCE, KINKED_BALANCE = (0.05, 15.0), (0.2, 5000.0)
MAX_RETUNES = 8
FIRST_CHECK = 5  # rounds. A certificate costs about two.
PATIENCE = 40  # rounds without progress


class AscentMaster:
    """`verdict` is converged, or outgrown where another iteration should take over."""

    def __init__(
        self, team: Asker, squares: Tensor, typical: Tensor, smooth: bool, tol: float, moved: Callable[[], None]
    ) -> None:
        self._diagonal = squares if smooth else typical  # the curvature of a kink has the target's units
        self._team, self._squares, self._smooth, self._tol, self._moved = team, squares, smooth, tol, moved
        self.verdict: str | None = None
        self.checked: list[Certificate] = []  # until the caller takes them
        self.values = [0.0] * team.workers  # fᵢ, at the latest certificate

    def start(self, certifier: PlaneCertifier, point: Tensor, warm: bool, stiffness: float = STIFFNESS) -> None:
        assert isinstance(certifier.penalty, PiecewiseSmooth) and certifier.best is not None
        self._certifier, self.consensus, self.previous = certifier, point, point
        ridge = certifier.penalty.bend(torch.zeros_like(point))
        # A free coordinate, such as the intercept, gets the ridge at which it weighs as much in a row as all others.
        stand_in = self._squares / (self._squares / ridge)[ridge > 0].sum()
        stand_in = torch.where((stand_in > 0) & stand_in.isfinite(), stand_in, ridge.max())
        self._ridge = torch.where(ridge > 0, ridge, stand_in)
        self._warm, self._rounds, self._due, self._relaxation = warm, 0, FIRST_CHECK, RELAXATION
        self._gaps: list[tuple[int, float]] = []
        self.stiffness, self._retunes, self._tuned_at, self._record = stiffness, 0, 0, (0, math.inf)
        self.metric: Tensor | None = None
        self.verdict = "converged" if certifier.best.gap <= self._tol else None

    def _place(self) -> Place:
        return Place(self.consensus, None, 0.0, len(self.consensus))

    def _open(self) -> None:
        ridge = self._ridge
        stiffness = (ridge + self._diagonal).mul_(ridge).sqrt_().mul_(self.stiffness).sub_(ridge).clamp_(min=0)
        metrics = self._team.ask(Open(self._place(), self._squares, ridge, stiffness, self._warm))
        self.metric = torch.stack(gathered(metrics)).sum(0)
        solver = self._certifier.penalty.diagonal_solver(self.metric)
        assert solver is not None
        self._prox = solver

    def advance(self) -> None:
        if self.metric is None:
            self._open()
        parts = self._team.ask(Ascend(self._place(), self._relaxation))
        if any(part is None for part in parts):
            self.metric, self._warm = None, True
            return
        self.previous, self.consensus = self.consensus, self._prox(add_up(parts), self.consensus)
        self._rounds += 1
        self._moved()
        if self._rounds >= self._due:
            self.certify()

    def certify(self) -> None:
        planes = self._team.ask(Attest(self._place()))
        self.values = [plane.value for plane in planes]
        self.checked.append(self._certifier.check(self.consensus, planes))
        assert self._certifier.best is not None
        gap, rounds = self._certifier.best.gap, self._rounds
        if gap <= self._tol:
            self.verdict = "converged"
            return
        self._schedule(gap)
        if gap < 0.9 * self._record[1]:
            self._record = rounds, gap
        if rounds > 1.25 * self._record[0] + PATIENCE:
            self.verdict = "outgrown" if self._relaxation == 1 else None
            self._relaxation, self._record = 1.0, (rounds, gap)
        elif self._retunes < MAX_RETUNES and rounds >= 1.5 * self._tuned_at + 2 * FIRST_CHECK and gap > 10 * self._tol:
            self._retune(add_planes(planes))

    def _schedule(self, gap: float) -> None:
        """The next certificate is due when the gap should reach the tolerance, at its latest rate."""
        rounds = self._rounds
        self._gaps.append((rounds, gap))
        then, earlier = self._gaps[max(0, len(self._gaps) - 2)]
        rate = math.log(earlier / gap) / (rounds - then) if gap < earlier < math.inf else 0.0
        left = math.log(gap / max(self._tol, 1e-16)) / rate if rate else math.inf
        self._due = rounds + math.ceil(
            min(max(left, rounds / 16), max(FIRST_CHECK, rounds / 2, min(rounds, 2 * FIRST_CHECK)))
        )

    def _retune(self, plane: Plane) -> None:
        """Residual balancing."""
        z, penalty = self.consensus, self._certifier.penalty
        of_loss = plane.value - plane.offset - float(plane.slope @ z)
        best = penalty.prox(z.addcdiv(plane.slope, self._ridge, value=-1), self._ridge.reciprocal())
        of_penalty = 2 * float(self._ridge @ (best - z).square())  # exact for a ridge
        low, high = SMOOTH_BALANCE if self._smooth else KINKED_BALANCE
        factor = 1.7 if of_loss > high * of_penalty else 1 / 1.7 if of_loss < low * of_penalty else 1
        if factor != 1:
            self.stiffness, self._retunes, self._tuned_at = factor * self.stiffness, self._retunes + 1, self._rounds
            self.metric = None
