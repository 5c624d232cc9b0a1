"""Picks as good a model of the Hessian as the work so far justifies.

From cheap to dear, the models are L-BFGS on a block-diagonal approximation, a Hessian from a sample of the rows, ever
larger samples, and the exact Hessian. The next one is formed once the solve has spent about its price, so a cheap model
that misleads costs a bounded factor.
"""

import math
from copy import copy
from typing import cast

import torch
from torch import Tensor

from torch_adadmm.hessians.blocks import BlockPolicy
from torch_adadmm.hessians.cost_model import CostModel
from torch_adadmm.hessians.group_secant import GroupSecantModel
from torch_adadmm.hessians.models import MatrixModel, Model
from torch_adadmm.hessians.secant import FaceSecantModel, SecantModel
from torch_adadmm.hessians.tied_secant import TiedSecantModel
from torch_adadmm.linalg.rates import rates_of
from torch_adadmm.oracle.oracle import Ahead, Coverage, Oracle, Point
from torch_adadmm.oracle.row_requests import EstimateCosts, FormBlockDiagonal, FormHessian
from torch_adadmm.penalties.base import PiecewiseSmooth

WORTH = 12  # rounds of L-BFGS that one Hessian is expected to save
CHEAP_ROUNDS = 100  # the price of an exact step that no user would notice
SAMPLE_SHARE = 1 / 8  # of what has been spent, which one sampled Hessian may cost
MISLED, BOOST = 0.3, 4  # a sample whose step fails, or is cut to this length, grows by this factor
SLOW = 0.1  # the ratio of two decrements from which a new Hessian gains. Newton's own is far smaller.
FEW = 100  # coordinates, which say little of the rest
COUPLED = 0.12  # a diagonal that misses less of the change in the gradient gains a digit or more in each round
SHORT = 0.5  # the length of a step that asks for more damping
RISE, FALL = 8, 4  # of the damping. It rises faster, so that it does not cycle.
LEAST_DAMPING, FRESH_DAMPING, MOST_DAMPING = 1e-6, 1e-2, 30.0  # the second is where it rises to from 0
SMALL = 256  # variables. Their Hessian costs at most about `WORTH` passes, and its bytes do not count.
TALL = 6  # rows for each column. With fewer, the Hessian of some workers is far from that of all, or even singular.
SINGLE_RANGE = 1e20  # of the typical curvature and its reciprocal, within which single precision has room to spare


def opening(oracle: Oracle, x: Tensor) -> Ahead:
    """What the policy is sure to ask for first, on a small problem."""
    place = oracle.place(x)
    return (EstimateCosts(place), FormHessian(place, 1.0, 1.0)) if len(x) <= SMALL else ()


def _secants_for(penalty: PiecewiseSmooth) -> type[SecantModel]:
    if penalty.ties:
        return TiedSecantModel
    return FaceSecantModel if penalty.flat_faces else GroupSecantModel


def _coupling(diagonal: Tensor, step: Tensor, change: Tensor) -> float:
    """The share of the change along the moved coordinates that no multiple of the diagonal explains."""
    moved = (step != 0) & (diagonal > 0)
    sizes = float(diagonal @ step.square()) * float(torch.where(moved, change.square() / diagonal, 0.0).sum())
    return 1 - float(step @ change) ** 2 / sizes if 0 < sizes < math.inf and moved.sum() > FEW else 1.0


def _is_in_range(typical: Tensor) -> bool:
    low, high = typical.aminmax()
    return bool(low > 1 / SINGLE_RANGE and high < SINGLE_RANGE)


def _damped(damping: float, length: float) -> float:
    """As in Levenberg and Marquardt's method, a step that was cut short asks for more, and a full one for less."""
    if length >= 1:
        return damping / FALL if damping > LEAST_DAMPING else 0.0
    return min(MOST_DAMPING, max(RISE * damping, FRESH_DAMPING)) if length < SHORT else damping


class HessianPolicy:
    """It holds a matrix, or an L-BFGS model, or neither until the next step asks for one."""

    costs: CostModel  # on the working set
    fits: bool  # the working set is small enough for a matrix

    def __init__(self, typical: Tensor, max_matrix: int, quadratic: bool, intercepts: int) -> None:
        self.typical, self.max_matrix, self.quadratic, self._intercepts = typical, max_matrix, quadratic, intercepts
        self.matrix: MatrixModel | None = None
        self._blocks: BlockPolicy | None = None
        self.is_ready = False  # it has had a working set
        self.damping = 1.0  # the share of the loss's safe curvature that is added to its true one
        self.is_diagonal = self._judged = False  # the Hessian nearly is, judged by the steps so far
        self._secants: type[SecantModel] = FaceSecantModel  # the kind that suits the penalty
        self._spent = self._credit = 0.0  # by this solve, and by earlier ones of a path for want of a Hessian
        self.steps_left = math.inf  # that the solve expects to take on its present model. A matrix saves no more.
        self._boost = 1.0  # on the size of a sample
        self._steps = self._slow_steps = 0  # on the present model. The second counts the latest slow ones in a row.
        self._length = 1.0  # of the latest step
        self._coverage: Coverage = "all"  # of the matrix
        self.may_sample_workers = True  # the rows of those on time may stand for all, in a Hessian and in a step
        self._may_round = not quadratic and len(typical) > SMALL and _is_in_range(typical)  # to single precision
        self._is_rounded = False  # the matrix

    @property
    def model(self) -> Model | None:
        return self.matrix or (self._blocks.model if self._blocks else None)

    @property
    def has_matrix(self) -> bool:
        return self.matrix is not None

    @property
    def has_secants(self) -> bool:
        return self._blocks is not None

    @property
    def is_exact(self) -> bool:
        return self.has_matrix and self._takes_all_rows and self._coverage == "all"

    @property
    def is_true(self) -> bool:
        """The Hessian is exact and of this point, or too dear to renew. So a short step is not just a stale one's."""
        return self.is_exact and (not self._steps or self.costs.sampled > WORTH * self.costs.round)

    @property
    def _takes_all_rows(self) -> bool:
        return self._boost * self.costs.sampled >= self.costs.exact

    @property
    def has_paid_for_exact_step(self) -> bool:
        return self._spent > self.costs.exact_step

    @property
    def is_exact_step_cheap(self) -> bool:
        return self.costs.exact_step < self._spent + CHEAP_ROUNDS * self.costs.round

    def next_solve(self, penalty: PiecewiseSmooth) -> None:
        """A Hessian serves the rest of a path too, so what its lack has cost counts twice."""
        self._credit, self._spent = self._credit + 2 * self._spent if self.has_secants else 0.0, 0.0
        self.may_sample_workers, self.steps_left = True, math.inf
        if (secants := _secants_for(penalty)) is not self._secants:
            self._secants = secants
            self.forget()

    def begin_set(self, oracle: Oracle, x: Tensor, ahead: Ahead = ()) -> None:
        if len(x) <= SMALL and self._intercepts <= 1 and not self.is_diagonal:
            ahead = (*ahead, self._hessian_request(oracle, x, self._boost))
        self.costs = CostModel.of(oracle.costs(x, ahead), len(x), rates_of(x.device), oracle.team.has_links)
        self.fits, self.is_ready = len(x) <= self.max_matrix, True
        if self.fits and self.costs.rows * max(1, self._intercepts) < TALL * len(x):
            self.may_sample_workers = False
        if self.quadratic and oracle.coordinates is None and self._takes_all_rows and self.fits:
            self.may_sample_workers = False  # one step ends the run
        self.forget()

    def forget(self) -> None:
        self.matrix = self._blocks = None
        self._steps = self._slow_steps = 0
        self.steps_left = math.inf

    def expect_short_steps(self) -> None:
        """For a start near the answer, where the true curvature is the better guide."""
        self.damping = FRESH_DAMPING

    def model_at(self, oracle: Oracle, at: Point) -> Model:
        if self._wants_matrix(oracle):
            if request := self._next_hessian(oracle, at.x):
                self._form_matrix(oracle, request)
            elif not (self.may_sample_workers or at.is_estimate or self._is_covered):
                self._adopt(oracle, oracle.completed_hessian(), "all")
        else:
            if self._blocks is None:
                typical = oracle.restrict(self.typical)
                self._blocks = BlockPolicy(self._secants(typical), self.costs, self._intercepts)
                self._blocks.form(oracle, self._blocks_request(oracle, at.x, typical), self._with_block, 0)
            elif renewal := self._next_blocks(oracle, at.x):
                self._blocks.form(oracle, renewal, self._with_block, self._steps)
        return cast(Model, self.model)

    def forecast(self, oracle: Oracle, end: Tensor, contraction: float) -> Ahead:
        """What it will ask for at the end of a step, if that is taken whole. It expects so if the last one was."""
        if self._length != 1 or oracle.smoothing:  # a barrier's Hessian moves the rows' dual estimates
            return ()
        after = copy(self)
        after._count(1.0, contraction)
        request = after._next_hessian(oracle, end) if after._wants_matrix(oracle) else after._next_blocks(oracle, end)
        return (request,) if request else ()

    def _wants_matrix(self, oracle: Oracle) -> bool:
        return self.fits and (self.has_matrix or bool(oracle.smoothing) or self._affords_matrix())

    def _affords_matrix(self) -> bool:
        saving = (1 if self.is_diagonal else WORTH) * self.costs.round
        spent = min(self._spent / 2, self.steps_left * self.costs.round)
        return self.costs.sampled <= saving + spent + self._credit

    def _next_hessian(self, oracle: Oracle, x: Tensor) -> FormHessian | None:
        costs, boost = self.costs, SAMPLE_SHARE * self._spent / self.costs.sampled
        grows = not self._takes_all_rows and boost >= 2 * self._boost
        pays = self._slow_steps * WORTH * costs.round >= costs.sampled or oracle.smoothing
        if self.matrix is None or grows or (pays and not self.quadratic):
            return self._hessian_request(oracle, x, boost if grows else self._boost)
        return None

    def _hessian_request(self, oracle: Oracle, x: Tensor, boost: float) -> FormHessian:
        rounds = self._may_round and len(x) > SMALL and not oracle.smoothing and oracle.team.has_links
        is_rough = self.damping > 1  # steps keep being cut short, so the model needs few digits
        bits, taken = 64 if not rounds else 16 if is_rough else 32, self._length if oracle.smoothing else 1.0
        return FormHessian(oracle.place(x), self.damping, boost, bits, taken)

    def _form_matrix(self, oracle: Oracle, request: FormHessian) -> None:
        self._boost, self._is_rounded = request.boost, request.bits < 64
        self.forget()
        self._adopt(oracle, *oracle.hessian(request))
        self._spent += min(self.costs.exact, self._boost * self.costs.sampled)

    def _adopt(self, oracle: Oracle, hessian: Tensor, coverage: Coverage) -> None:
        is_final = self.quadratic and self._takes_all_rows  # one step can end the run, so it is solved twice
        self.matrix, self._coverage = MatrixModel(hessian, oracle.restrict(self.typical), 1 + is_final), coverage

    @property
    def _is_covered(self) -> bool:
        return self._coverage == "all" or (self._coverage == "enough" and not self.quadratic)

    @property
    def _with_block(self) -> bool:
        return self._secants.takes_block(self.costs.most.outputs) and not self.is_diagonal

    def _next_blocks(self, oracle: Oracle, x: Tensor) -> FormBlockDiagonal | None:
        if self._blocks is None or self.quadratic or not self._blocks.is_due(self._steps):
            return None
        return self._blocks_request(oracle, x, self._blocks.model.diagonal())

    def _blocks_request(self, oracle: Oracle, x: Tensor, merit: Tensor) -> FormBlockDiagonal:
        assert self._blocks is not None
        return self._blocks.request(oracle, x, self.damping, merit, self._with_block, self._may_round)

    def learn(self, step: Tensor, change: Tensor, length: float, contraction: float) -> None:
        """After a step of this length, whose decrement was this share of the one before. It may overwrite both."""
        self._count(length, contraction)
        if (model := self.model) is None:
            return
        if self.is_diagonal or not self._judged:
            self.is_diagonal, self._judged = _coupling(model.diagonal(), step, change) < COUPLED, True
        if not (self.quadratic and self.is_exact):
            model.learn(step, change)
        if length < MISLED and self.has_matrix and not self.is_exact:  # the sample lacks some rows of great weight
            self._widen_sample()
            self.forget()

    def _count(self, length: float, contraction: float) -> None:
        self._spent, self.damping = self._spent + self.costs.round, _damped(self.damping, length)
        self._length = length
        if self.model is None:
            return
        self._steps += 1
        if not (self.quadratic and self.is_exact):
            self._slow_steps = self._slow_steps + 1 if contraction > SLOW or length < 1 else 0

    def _widen_sample(self) -> None:
        self.may_sample_workers &= self._coverage == "all"
        self._boost *= BOOST

    def discard(self) -> bool:
        """After a step that failed. False if there is nothing better to try."""
        was_exact, was_used = self.is_exact and not self._is_rounded, self._steps > 0
        had_block = self._blocks is not None and self._blocks.model.base.has_block
        self.forget()
        self.is_diagonal = self._may_round = False
        if self.fits and not was_exact:
            self._spent = max(self._spent, 2 * self.costs.sampled)
            self._widen_sample()
            return True
        # A new block's long steps can all be spoilt by kinks. The diagonal's are not.
        self.is_diagonal = had_block and not was_used
        return was_used or had_block
