import numpy as np
import pytest
import torch

from torch_adadmm.linalg import kernels
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.subproblems.active_set import active_set


def random_penalty(rng, size):
    l1, l2 = rng.random((2, size)) * (rng.random((2, size)) < [[0.9], [0.3]])
    return ElasticNet(torch.from_numpy(l1), torch.from_numpy(l2))


def assert_optimal(penalty, z, smooth_gradient, tolerance):
    slope = smooth_gradient + penalty.l2 * z
    lower, upper = penalty.bounds or (-torch.inf, torch.inf)
    assert ((lower <= z) & (z <= upper)).all()
    rise_up, rise_down = slope + penalty.l1.where(z >= 0, -penalty.l1), penalty.l1.where(z <= 0, -penalty.l1) - slope
    assert torch.cat([rise_up[z < upper], rise_down[z > lower]]).min() > -tolerance


@pytest.mark.parametrize("seed", range(5))
def test_the_prox_is_optimal(seed):
    rng = np.random.default_rng(seed)
    penalty, v, step = random_penalty(rng, 30), torch.from_numpy(rng.normal(size=30)), torch.from_numpy(rng.random(30))
    z = penalty.prox(v, step)
    assert_optimal(penalty, z, (z - v) / step, 1e-12)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("seed", range(40))
def test_the_prox_in_a_matrix_norm_is_optimal_on_collinear_columns_and_warm_starts(seed, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(kernels, "LIBRARY", None)
    rng = np.random.default_rng(seed)
    a = torch.from_numpy(rng.normal(size=(40, 12)) @ rng.normal(size=(12, 30)))
    matrix, penalty = a.T @ a + 1e-6 * torch.eye(30), random_penalty(rng, 30)
    if seed % 2:
        lower = torch.from_numpy(rng.choice([-np.inf, -0.3, 0, 0.1], 30))
        penalty.bounds = lower, lower.clamp(min=-0.4) + torch.from_numpy(rng.choice([np.inf, 0.2, 0.5, 0], 30))
    solve, z = active_set(penalty, matrix), torch.from_numpy(rng.normal(size=30))
    for _ in range(3):
        linear = a.T @ torch.from_numpy(rng.normal(size=40))
        z = solve(linear, z)
        assert_optimal(penalty, z, matrix @ z - linear, 1e-8)
