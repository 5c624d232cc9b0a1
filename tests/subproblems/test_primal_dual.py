import numpy as np
import pytest
import torch

from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.subproblems.primal_dual import PrimalDual
from torch_adadmm.subproblems.weighted_l1 import LargeL1


def problem(seed, rows, twins=0.0):
    rng, size = np.random.default_rng(seed), 80
    x = rng.normal(size=(rows, size)) + rng.uniform(0, 3) * rng.normal(size=(rows, 1))
    if twins:
        x[:, 40:] = x[:, :40] + twins * rng.normal(size=(rows, 40))
    units = 10 ** rng.uniform(-3, 3, size)
    matrix, linear = (x * units).T @ (x * units), (x * units).T @ rng.normal(size=rows)
    l1 = 10 ** rng.uniform(-1, 1.5) * units * (rng.random(size) > 0.05)
    parts = (
        l1,
        seed % 2 * units**2,
        matrix * (1 + 1e-9 * np.eye(size)),
        linear,
        rng.normal(size=size) / units * (seed % 3 == 0),
    )
    l1, l2, *others = map(torch.from_numpy, parts)
    return ElasticNet(l1, l2), *others


def violation(penalty, matrix, linear, x):
    """Of the optimality conditions, in the units of each column."""
    units = matrix.diagonal().sqrt()
    return float((penalty.face(x, matrix @ x - linear).slope / units).norm() / (linear / units).norm())


@pytest.mark.parametrize("seed", range(24))
def test_it_meets_the_optimality_conditions_also_after_the_matrix_has_changed(seed):
    penalty, matrix, linear, start = problem(seed, 300)
    solver = PrimalDual(penalty, matrix, 1e-16)
    for _ in range(2):
        x, is_answer = solver(linear, start)
        assert is_answer and violation(penalty, matrix, linear, x) < 1e-5
        matrix.addr_(matrix[3].clone(), matrix[3].clone(), alpha=0.3 / float(matrix[3, 3]))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("rows", "twins"), [(30, 0.0), (300, 1e-6)])
def test_a_singular_matrix_still_gets_its_answer(seed, rows, twins):
    penalty, matrix, linear, start = problem(seed, rows, twins)
    solver = LargeL1(penalty, matrix)
    assert violation(penalty, matrix, linear, solver(linear, solver(linear, solver(linear, start)))) < 1e-4
