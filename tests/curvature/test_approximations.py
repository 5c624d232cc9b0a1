"""The matrices that stand for a large Hessian, against their textbook formulas in full."""

import numpy as np
import pytest
import torch

from tests.methods.admm.harness import objective_of
from torch_adadmm.curvature.bfgs import Bfgs, InverseBfgs
from torch_adadmm.curvature.metrics.diagonal import Diagonal

SIZE = 12


def pairs(count):
    rng = np.random.default_rng(count)
    a, steps = torch.from_numpy(rng.normal(size=(30, SIZE))), torch.from_numpy(rng.normal(size=(count, SIZE)))
    return list(zip(steps, steps @ a.T @ a, strict=True)), torch.from_numpy(rng.uniform(5, 50, SIZE))


def textbook(matrix, pairs):
    for step, change in pairs:
        image = matrix @ step
        matrix = matrix + change.outer(change) / (step @ change) - image.outer(image) / (step @ image)
    return matrix


@pytest.mark.parametrize("count", [0, 1, 5])
def test_the_direct_form_is_bfgs(count):
    history, base = pairs(count)
    found, wanted = Bfgs.of(base, [(*pair, None) for pair in history]), textbook(base.diag(), history)
    torch.testing.assert_close(found.matrix(), wanted)
    torch.testing.assert_close(found.diagonal(), wanted.diagonal())


@pytest.mark.parametrize("count", [0, 1, 4, 7])
@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize("left_out", [0, 1, 4])
def test_the_inverse_form_is_bfgs_on_the_latest_pairs_and_on_a_face(count, rescale, left_out):
    (history, base), mask = pairs(count), torch.arange(SIZE) >= left_out
    inverse, v = InverseBfgs(base, 4), torch.linspace(-1, 2, SIZE, dtype=torch.float64) * mask
    for k, pair in enumerate(history):
        inverse.confine(mask.roll(k) if left_out else None)
        inverse.add(*pair)
    inverse.confine(mask if left_out else None)
    kept, first = [(step[mask], change[mask]) for step, change in history[-4:]], base[mask]
    if rescale and kept:
        step, change = kept[-1]
        first = first * (change @ (change / first)) / (step @ change)
    found = inverse.solve(v, lambda u: u * mask / base, rescale)
    torch.testing.assert_close(found[mask], torch.linalg.solve(textbook(first.diag(), kept), v[mask]))
    assert not found[~mask].any()


def test_a_pair_without_curvature_is_passed_over():
    (history, base), v = pairs(3), torch.ones(SIZE, dtype=torch.float64)
    inverse = InverseBfgs(base, 4)
    for pair in (history[0], (history[1][0], -history[1][1]), history[2]):
        inverse.add(*pair)
    wanted = torch.linalg.solve(textbook(base.diag(), history[::2]), v)
    torch.testing.assert_close(inverse.solve(v, lambda u: u / base, False), wanted)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("block", [0, 5, SIZE])
def test_a_block_diagonal_has_the_hessians_entries_and_its_preconditioner_inverts_it(intercept, block):
    rng = np.random.default_rng(0)
    objective = objective_of(rng.normal(size=(40, SIZE)) + 1, rng.normal(size=40), intercept=intercept)
    x = torch.zeros(objective.size, dtype=torch.float64)
    found, hessian = (
        objective.block_diagonal(x, 0.0, torch.arange(block) if block else None),
        objective.hessian(x, 0, 1),
    )
    matrix, close = found.matrix(), {"rtol": 1e-3, "atol": 1e-3}
    torch.testing.assert_close(matrix.diagonal(), hessian.diagonal(), **close)
    torch.testing.assert_close(matrix[:block, :block], hessian[:block, :block], **close)
    torch.testing.assert_close(matrix[SIZE:], hessian[SIZE:], **close)
    ridge, v = 2.0 * (torch.arange(len(x)) < SIZE), torch.linspace(-1, 1, len(x), dtype=torch.float64)
    torch.testing.assert_close(found.preconditioner(Diagonal(ridge.double()))(found.times(v) + ridge * v), v, **close)
