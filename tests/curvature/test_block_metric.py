from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.methods.admm.harness import objective_of
from torch_adadmm.curvature.block_metric import BlockMetric
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.subproblems.choice import solver_for
from torch_adadmm.transport.wire.codec import Codec

COLUMNS, BLOCK = 6, [1, 2, 4]


def metric(outputs, seed):
    """On three columns and the intercept."""
    rng = np.random.default_rng(seed)
    size, rows = outputs * (COLUMNS + 1), torch.from_numpy(rng.normal(size=(9, 4)))
    places = torch.tensor([[k * COLUMNS + j for j in BLOCK] + [outputs * COLUMNS + k] for k in range(outputs)])
    shares = torch.arange(outputs).double().softmax(0)
    coupling = shares.diag() - shares.outer(shares)
    values = torch.from_numpy(rng.uniform(1, 2, size)).index_fill(0, places.flatten(), 0.1)
    return BlockMetric(values, places, rows.T @ rows, coupling / coupling.trace() if outputs > 1 else None)


@pytest.mark.parametrize("intercept", [True, False])
def test_it_is_the_hessian_on_its_block_and_on_the_diagonal(intercept):
    rng = np.random.default_rng(0)
    objective = objective_of(rng.normal(size=(30, COLUMNS)), rng.normal(size=30), intercept=intercept)
    point = torch.zeros(objective.size, dtype=torch.float64)
    found = BlockMetric.of(objective.block_diagonal(point, 1.0, torch.tensor(BLOCK)), None)
    inside = torch.zeros(objective.size, dtype=torch.bool).index_fill(0, found.places[0], True)
    kept = inside.outer(inside) | torch.eye(objective.size, dtype=torch.bool)
    assert inside.sum() == len(BLOCK) + intercept
    torch.testing.assert_close(found.matrix(), objective.hessian(point, 1.0, 1.0) * kept, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_masters_sum_follows_each_workers_revisions_over_the_wire(outputs):
    codec, total, held, size = Codec([BlockMetric]), None, {}, outputs * (COLUMNS + 1)
    for seed, worker in enumerate([1, 0, 1]):
        fresh = metric(outputs, seed)
        message = codec.decode(codec.encode(fresh.revision(held[worker]) if worker in held else fresh))
        assert message.has_size(size) and not message.has_size(size + 1)
        assert not replace(message, places=message.places + size).has_size(size)
        total, held[worker] = message.summed(total, worker), fresh
        torch.testing.assert_close(total.matrix(), sum(each.matrix() for each in held.values()))
        torch.testing.assert_close(total.diagonal(), total.matrix().diagonal())


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("l1", [0.0, 1.5])
def test_the_prox_in_its_norm_is_optimal(outputs, l1):
    found = metric(outputs, 0)
    linear = torch.linspace(-3, 4, len(found.values), dtype=torch.float64)
    solve, z = solver_for(ElasticNet(torch.full_like(linear, l1), torch.full_like(linear, 0.3)), found), 0 * linear
    for _ in range(3):  # each goes on from the last
        z = solve(linear, z)
    pull = linear - found.times(z) - 0.3 * z
    assert pull.abs().max() <= l1 + 1e-5
    np.testing.assert_allclose(pull[z != 0], l1 * z[z != 0].sign(), atol=1e-5)
