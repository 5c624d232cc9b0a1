"""argmin ½xᵀQx − c·x plus an elastic net, for a matrix Q: by the solver that suits its size and its device."""

from torch import Tensor

from torch_adadmm.linalg import kernels
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.subproblems.active_set import SWEEP_TOL, active_set, by_few_sweeps
from torch_adadmm.subproblems.base import QuadraticSolver
from torch_adadmm.subproblems.primal_dual import PrimalDual

LARGE, LARGE_FOR_A_GPU = 1500, 200  # variables
REPEATED = (
    1e-4  # a pivot, at a unit diagonal. On a CPU, sweeps are quicker than guesses for columns that leave so little.
)
SWEPT = 40_000  # coordinates, in all sweeps. That takes about a third of the time of a solve by a factor.


def weighted_l1(penalty: ElasticNet, matrix: Tensor) -> QuadraticSolver:
    is_large = len(matrix) > (LARGE if matrix.is_cpu else LARGE_FOR_A_GPU)
    return LargeL1(penalty, matrix) if is_large and penalty.bounds is None else active_set(penalty, matrix)


class LargeL1:
    """A few sweeps are enough for nearly independent columns, and only the active set copes with repeated ones."""

    follows_matrix = True  # through changes in place, with the factor that it has

    def __init__(self, penalty: ElasticNet, matrix: Tensor) -> None:
        self._penalty, self._matrix = penalty, matrix
        self._sweeps_may_do = matrix.is_cpu and kernels.LIBRARY is not None
        self._by_factor = PrimalDual(penalty, matrix, SWEEP_TOL, REPEATED * self._sweeps_may_do)

    def __call__(self, linear: Tensor, start: Tensor) -> Tensor:
        if self._sweeps_may_do:
            sweeps = SWEPT // len(start)
            start, self._sweeps_may_do = by_few_sweeps(self._penalty, self._matrix, linear, start, sweeps)
            if self._sweeps_may_do:
                return start
        x, is_answer = self._by_factor(linear, start)
        return x if is_answer else active_set(self._penalty, self._matrix)(linear, x)
