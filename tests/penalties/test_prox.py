"""The proximal maps of MCP, SCAD, SLOPE and the fused lasso, against their definitions."""

import numpy as np
import pytest
import torch

from torch_adadmm.linalg import kernels
from torch_adadmm.penalties import PENALTIES, Terms

SIZE = 7


def drawn(seed):
    """A point, unequal steps, and weights of which one is 0."""
    rng = np.random.default_rng(seed)
    l1 = rng.uniform(0.2, 1.5, SIZE) * (np.arange(SIZE) != seed % SIZE)
    return rng, 2 * rng.normal(size=SIZE), 10 ** rng.uniform(-1, 1.3, SIZE), l1, rng.choice([0, 0.3]) * l1


def build(name, l1, l2, bounds, *settings):
    bounds = bounds and tuple(map(torch.from_numpy, bounds))
    return PENALTIES[name].build(Terms(torch.from_numpy(l1), torch.from_numpy(l2), bounds=bounds), *settings)


def prox(penalty, v, step):
    return penalty.prox(torch.from_numpy(v), torch.from_numpy(step)).numpy()


def mcp(size, l1):
    return np.where(size < 3 * l1, l1 * size - size**2 / 6, 1.5 * l1**2)


def scad(size, l1):
    middle = (7.4 * l1 * size - size**2 - l1**2) / 5.4
    return np.where(size <= l1, l1 * size, np.where(size <= 3.7 * l1, middle, 2.35 * l1**2))


@pytest.mark.parametrize("formula", [mcp, scad])
def test_a_concave_prox_is_the_global_minimum_even_of_a_long_step(formula):
    for seed in range(20):
        rng, v, step, l1, l2 = drawn(seed)
        lower, upper = np.sort(rng.normal(0, 3, (2, SIZE)), 0) if seed % 2 else np.outer([-20, 20], np.ones(SIZE))
        penalty = build(formula.__name__, l1, l2, (lower, upper), None)
        z = prox(penalty, v, step)
        points = np.vstack([z, np.linspace(lower, upper, 4001), np.clip(0, lower, upper)])
        values = formula(abs(points), l1) + l2 * points**2 / 2
        totals = values + (points - v) ** 2 / (2 * step)
        assert (totals[0] <= totals.min(0) + 1e-12).all() and (lower <= z).all() and (z <= upper).all()
        assert penalty.value(torch.from_numpy(z)) == pytest.approx(values[0].sum())


def check_least(z, v, step, values, bounds):
    """No set of coordinates gains by moving as one, which for these penalties covers every edge of a face."""
    signs = np.stack(np.meshgrid(*[[-1, 0, 1]] * SIZE), -1).reshape(-1, SIZE)
    points = np.vstack([z, (z + 1e-5 * signs).clip(*bounds)])
    totals = values(points) + ((points - v) ** 2 / (2 * step)).sum(1)
    assert totals[0] <= totals.min() + 1e-12 and np.array_equal(z, z.clip(*bounds))


@pytest.mark.parametrize("seed", range(12))
def test_the_prox_of_slope_takes_unequal_steps(seed):
    rng, v, step, _, _ = drawn(seed)
    weights, ridge = np.sort(rng.uniform(0, 1, SIZE))[::-1], 0.3 * (seed % 3 == 0)
    bounds = np.where(rng.random(SIZE) < 0.3 * (seed % 2), 0, -np.inf), np.full(SIZE, np.inf)
    penalty = build("slope", np.ones(SIZE), np.full(SIZE, ridge), bounds, tuple(weights))

    def values(points):
        return np.sort(abs(points))[:, ::-1] @ weights + ridge * (points**2).sum(1) / 2

    check_least(prox(penalty, v, step), v, step, values, bounds)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_the_prox_of_the_fused_lasso_takes_unequal_steps_and_bounds(seed, compiled, monkeypatch):
    monkeypatch.setattr(kernels, "LIBRARY", kernels.LIBRARY if compiled else None)
    rng, v, step, l1, l2 = drawn(seed)
    bounds = tuple(np.sort(rng.normal(0, 2, (2, SIZE)), 0) if seed % 2 else np.outer([-np.inf, np.inf], np.ones(SIZE)))

    def values(points):
        return abs(points) @ l1 / 4 + points**2 @ l2 / 2 + 0.6 * abs(np.diff(points)).sum(1)

    check_least(prox(build("fused_lasso", l1 / 4, l2, bounds, 0.6), v, step), v, step, values, bounds)
