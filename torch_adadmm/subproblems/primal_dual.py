"""argmin ½xᵀ(Q + diag(l2))x − c·x + Σ l1ⱼ·|xⱼ| for a large Q, by products and factorisations on any device.

This is the primal-dual active set method: it guesses each coordinate's sign, solves for that guess, and mends all the
wrong ones at once. One Cholesky factor, on the coordinates that may move, serves every guess, since those that are held
at 0 enter through a Schur complement. The factor is in single precision, and may be that of an earlier Q. Iterative
refinement makes up for both.
"""

import math

import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.linalg.kernels.cholesky import factor_in_place
from torch_adadmm.penalties.elastic_net import ElasticNet

NEARLY = 0.5  # of the slope that would move a zero. From there on it is in the factor, which spares a new one.
MOST = 0.8  # of the coordinates. A factor on more takes them all.
MOST_GUESSES, FREE_GUESSES = 30, 8  # after the second, a zero stays one, so that the guesses cannot cycle
MOST_REFINEMENTS, SLOW = 8, 0.25  # the second is the ratio of two gains from which the factor is too far off
DAMPING = {torch.float32: 1e-6, torch.float64: 1e-13}  # of the diagonal


class _Factor:
    """LLᵀ of Q on some places, scaled to a unit diagonal, with the columns of L⁻¹ that have been held at 0."""

    def __init__(self, lower: Tensor, places: Tensor, units: Tensor) -> None:
        self._lower, self.places, self._units = lower, places, units
        self._held = places.new_empty(0)
        self._columns, self._schur = lower.new_empty(0, len(places)), units.new_empty(0, 0)  # Wᵀ, and WᵀW

    @classmethod
    def of(cls, matrix: Tensor, ridge: Tensor, places: Tensor, dtype: torch.dtype) -> "_Factor | None":
        units = (matrix.diagonal() + ridge)[places].rsqrt()
        block = matrix if len(places) == len(matrix) else matrix.index_select(0, places).index_select(1, places)
        block = block.to(dtype, copy=block is matrix).mul_(units.to(dtype)).mul_(units.to(dtype)[:, None])
        block.diagonal().fill_(1 + DAMPING[dtype])
        if block.is_cpu:
            return cls(block.T, places, units) if factor_in_place(block.numpy()) else None
        lower, failed = torch.linalg.cholesky_ex(block)
        return None if failed else cls(lower, places, units)

    def least_pivot(self) -> float:
        return float(self._lower.diagonal().min()) ** 2

    def step(self, x: Tensor, slope: Tensor, l1: Tensor) -> Tensor | None:
        """The end of the step on its places. None if the held coordinates depend on each other."""
        x, slope, l1 = x / self._units, slope * self._units, l1 * self._units
        signs = torch.where(x != 0, x.sign(), -slope.sign() * (slope.abs() > l1)).masked_fill_(l1 == 0, 1)
        for guess in range(MOST_GUESSES):
            if (found := self._solve(x, -slope.addcmul(l1, signs), signs == 0)) is None:
                return None
            end, push = found
            crossed = (end * signs < 0) & (l1 > 0)
            freed = (push.abs() > l1) & (guess < FREE_GUESSES)
            if not (crossed | freed).any():
                break
            signs = torch.where(freed, push.sign(), signs).masked_fill_(crossed, 0)
        return end.masked_fill_(crossed, 0).mul_(self._units)

    def _solve(self, x: Tensor, pull: Tensor, held: Tensor) -> tuple[Tensor, Tensor] | None:
        """x + d for Q·d = pull − push, where the push is what keeps the held coordinates at 0."""
        work.charge(work.vectors(30, len(x)) + work.vectors(1, self._lower.numel()))
        self._hold(held)
        size, active = pull.abs().max().clamp(min=1e-300), held[self._held].nonzero()[:, 0]
        half = torch.linalg.solve_triangular(self._lower, (pull / size).to(self._lower.dtype)[:, None], upper=False)
        schur, failed = torch.linalg.cholesky_ex(self._schur[active[:, None], active])
        if failed:
            return None
        wanted = (self._columns @ half)[active].double() + (x[self._held[active]] / size)[:, None]
        pushes = x.new_zeros(len(self._held), 1).index_copy_(0, active, torch.cholesky_solve(wanted, schur))
        half -= self._columns.T @ pushes.to(half.dtype)
        step = torch.linalg.solve_triangular(self._lower.T, half, upper=True)[:, 0].double()
        push = torch.zeros_like(x).index_copy_(0, self._held, pushes[:, 0] * size)
        return x.addcmul(step, size).masked_fill_(held, 0), push

    def _hold(self, held: Tensor) -> None:
        new = held.index_fill(0, self._held, False).nonzero()[:, 0]
        if not len(new):
            return
        work.charge(work.PRODUCT * self._lower.numel() * len(new))
        units = self._columns.new_zeros(len(new), len(held)).scatter_(1, new[:, None], 1)
        columns = torch.linalg.solve_triangular(self._lower, units.T, upper=False).T
        self._held, self._columns = torch.cat([self._held, new]), torch.cat([self._columns, columns])
        border = (columns @ self._columns.T).double()
        self._schur = torch.cat([torch.cat([self._schur, border[:, : -len(new)].T], 1), border])


class PrimalDual:
    """The matrix may change a little between two solves."""

    def __init__(self, penalty: ElasticNet, matrix: Tensor, tol: float, least_pivot: float = 0.0) -> None:
        """It stops once the decrease still to come is `tol` of that so far, and gives up at a smaller pivot."""
        self._least_pivot = least_pivot
        self._penalty, self._matrix, self._tol = penalty, matrix, tol
        self._dtypes = [torch.float32, torch.float64]  # that have not failed yet
        self._factor: _Factor | None = None

    def __call__(self, linear: Tensor, start: Tensor) -> tuple[Tensor, bool]:
        """The best point that it finds, and whether that is the answer. It is not where columns nearly repeat."""
        x, slope, total = start, self._times(start) - linear, 0.0
        while self._dtypes:
            is_fresh, before = self._factor is None, math.inf
            for _ in range(MOST_REFINEMENTS):
                is_fresh |= self._cover(x, slope)
                if (found := self._descend(x, slope)) is None:
                    break
                x, slope, gain, is_whole = found
                total += gain
                to_come = gain * gain / before if before < math.inf else gain
                if is_whole and to_come <= self._tol * total and self._covers(x, slope):
                    return x, True
                if gain > SLOW * before:
                    break
                before = gain or math.inf
            self._factor, self._dtypes = None, self._dtypes[is_fresh:]
        return x, False

    def _times(self, v: Tensor) -> Tensor:
        work.charge(work.vectors(1, self._matrix.numel()))
        return (self._matrix @ v).addcmul_(self._penalty.l2, v)

    def _covers(self, x: Tensor, slope: Tensor) -> bool:
        moving = (x != 0) | (slope.abs() > self._penalty.l1)
        return self._factor is not None and not moving.index_fill_(0, self._factor.places, False).any()

    def _cover(self, x: Tensor, slope: Tensor) -> bool:
        """Whether it took a new factor to have all the coordinates that want to move."""
        if self._covers(x, slope):
            return False
        places = ((x != 0) | (slope.abs() >= NEARLY * self._penalty.l1)).nonzero()[:, 0]
        if not 0 < len(places) <= MOST * len(x):
            places = torch.arange(len(x), device=x.device)
        self._factor = _Factor.of(self._matrix, self._penalty.l2, places, self._dtypes[0])
        if self._least_pivot and (self._factor is None or self._factor.least_pivot() < self._least_pivot):
            self._factor, self._dtypes = None, []
        return True

    def _descend(self, x: Tensor, slope: Tensor) -> tuple[Tensor, Tensor, float, bool] | None:
        """The new point and slope, the gain, and whether the step was whole. None if the factor gives no descent."""
        factor, l1 = self._factor, self._penalty.l1
        if factor is None or (moved := factor.step(*(v[factor.places] for v in (x, slope, l1)))) is None:
            return None
        end = x.index_copy(0, factor.places, moved)
        image = self._times(step := end - x)
        numbers = [-(slope @ step) - l1 @ (end.abs() - x.abs()), step @ image, (l1 + slope.abs()) @ x.abs()]
        promise, curvature, scale = torch.stack(numbers).tolist()
        if abs(promise) + abs(curvature) <= 1e-15 * scale:  # all that is left is rounding
            return end, slope + image, 0.0, True
        if not (promise > 0 and curvature < math.inf):
            return None
        length = 1.0 if curvature < 1.5 * promise else promise / curvature
        gain = length * (promise - length * curvature / 2)
        return end if length == 1 else x.lerp(end, length), slope.add(image, alpha=length), gain, length == 1
