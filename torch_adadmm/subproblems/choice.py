"""Picks the solver of argmin h(z) + ½zᵀQz − c·z, by what h and Q allow."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_adadmm.curvature.base import Curvature
from torch_adadmm.curvature.kronecker import Kronecker
from torch_adadmm.curvature.metrics.curvature import Dense
from torch_adadmm.linalg.factor import shifted
from torch_adadmm.penalties.base import Penalty, Structure
from torch_adadmm.subproblems.base import QuadraticSolver
from torch_adadmm.subproblems.conjugate_gradients import conjugate_gradients
from torch_adadmm.subproblems.fista import fista
from torch_adadmm.subproblems.local_search import local_search
from torch_adadmm.subproblems.splitting import Splitting
from torch_adadmm.subproblems.weighted_l1 import weighted_l1


def _linear_system(penalty: Penalty, matrix: Tensor) -> QuadraticSolver | None:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed else lambda linear, start: torch.cholesky_solve(linear[:, None], factor)[:, 0]


def _own_prox(penalty: Any, matrix: Tensor) -> QuadraticSolver:
    inverse = Dense(torch.linalg.inv(matrix))
    return lambda linear, start: penalty.prox_in_norm(inverse, linear)


_FOR_A_MATRIX: dict[Structure, Callable[[Any, Tensor], QuadraticSolver | None]] = {
    "zero": _linear_system,
    "weighted_l1": weighted_l1,
    "faces": Splitting,
    "folded": local_search,
    "any_norm": _own_prox,
}


def _by_parts(penalty: Any, diagonal: Tensor, places: Tensor, block: Any) -> QuadraticSolver:
    """A sum over coordinates falls apart into a problem on the block, and a prox beside it."""
    step, on_block = diagonal.reciprocal(), _on_block(penalty.restricted(places), block)
    return lambda linear, start: penalty.prox(step * linear, step).index_copy(
        0, places, on_block(linear[places], start[places])
    )


def _on_block(penalty: Any, block: Kronecker) -> QuadraticSolver:
    if penalty.is_ridge:
        return conjugate_gradients(block, penalty.l2)
    return weighted_l1(penalty, shifted(block.gram, block.ridge)) if block.coupling is None else fista(block, penalty)


def solver_for(penalty: Penalty, curvature: Curvature) -> QuadraticSolver:
    if penalty.structure == "weighted_l1" and (block := curvature.block()):
        return _by_parts(penalty, curvature.diagonal(), *block)
    if curvature.elementwise:
        diagonal = curvature.diagonal()
        if diagonal.numel() == 1 or penalty.prox_diagonal(diagonal) is diagonal:
            step = diagonal.reciprocal()
            return lambda linear, start: penalty.prox(step * linear, step)
    solver = _FOR_A_MATRIX.get(penalty.structure) if curvature.whole else None
    return (solver and solver(penalty, curvature.matrix())) or fista(curvature, penalty)
