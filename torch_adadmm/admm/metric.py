"""The positive definite Pᵢ that takes the place of the paper's ρI."""

from dataclasses import dataclass, replace

from torch import Tensor

from torch_adadmm.objectives.base import MAX_MATRIX
from torch_adadmm.solvers.factor import add, diagonal_of

EAGER_ROUNDS = 12  # curvature changes fast at first
FLOOR = 1e-6  # of a coordinate's typical curvature: an empty or repeated column would leave Pᵢ singular
EXACT_FLOOR = 1e-10  # a quadratic's Hessian is exact, so it needs a floor against rounding only


@dataclass(frozen=True)
class MetricRule:
    kind: str  # identity, diagonal or curvature
    rho: float
    memory: float = 0.1  # the share of a row's last curvature that it keeps

    def for_size(self, size: int) -> "MetricRule":
        """A working set may outgrow a matrix."""
        return replace(self, kind="diagonal") if self.kind == "curvature" and size > MAX_MATRIX else self

    def build(self, curvature: Tensor, typical: Tensor, exact: bool) -> Tensor:
        if self.kind == "identity":
            return typical.new_full((), self.rho)
        base = curvature if self.kind == "curvature" else diagonal_of(curvature)
        return add(base, (EXACT_FLOOR if exact and base.ndim == 2 else FLOOR) * typical).mul_(self.rho)


def next_refresh(rounds: int) -> int:
    """The round at which a worker next measures its curvature. Between refreshes the method is the paper's."""
    return rounds + 1 if rounds < EAGER_ROUNDS else rounds + rounds // 4
