"""A sparse matrix on a device, against the same numbers held dense on the host."""

import numpy as np
import pytest
import torch
from scipy import sparse

from tests.devices.fake_gpus import GPUS, TwoGpus
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices import device_sparse
from torch_adadmm.linalg.matrices.build import as_matrix
from torch_adadmm.linalg.sketch import Sketch, sample_size

GPU = GPUS[1]


@pytest.fixture
def log():
    with TwoGpus() as mode:
        yield mode.log


def pair(shape, density):
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape) * (rng.random(shape) < density)
    x[:3] = x[-2:] = x[:, 4] = 0
    return torch.from_numpy(x), as_matrix(sparse.csr_array(x), "float64", GPU)


def cells(matrix):
    return matrix.rows(torch.arange(matrix.shape[0], device=GPU)).cpu()


@pytest.mark.parametrize("density", [0.0, 0.1, 0.9])
def test_its_parts_and_forms(log, density):
    x, matrix = pair((30, 9), density)
    index, shift = torch.tensor([1, 4, 8]), torch.tensor([0, 5.0, 0, 0, -2, 0, 0, 0, 0]).double()
    repeats, factors, owners = torch.tensor([9, 2, 0, 2, 9]), torch.arange(60.0).view(2, 30), torch.arange(9) % 2
    assert torch.equal(cells(matrix.transposed()), x.T)
    assert torch.equal(cells(matrix.columns(index.to(GPU))), x[:, index])
    assert cells(matrix.columns(index[:0].to(GPU))).shape == (30, 0)
    assert torch.equal(cells(matrix.shifted(shift.to(GPU))), x - shift)
    assert torch.equal(cells(matrix.spread(repeats.to(GPU))), torch.cat([x, x.new_ones(30, 1)], 1)[:, repeats])
    assert torch.equal(cells(matrix.scaled(factors.to(GPU), owners.to(GPU))), x * factors[owners].T)
    median, spread = matrix.middles(torch.arange(5, 20, device=GPU))
    assert torch.equal(median.cpu(), x[5:20].median(0).values)
    assert torch.equal(spread.cpu(), (x[5:20] - median.cpu()).abs().median(0).values)


@pytest.mark.parametrize("block", [3, 50, 2**22])
@pytest.mark.parametrize("density", [0.0, 0.03, 0.5])
def test_its_gram_matrix(log, density, block, monkeypatch):
    monkeypatch.setattr(device_sparse, "BLOCK_PAIRS", block)
    x, matrix = pair((70, 60), density)
    weights, center, scale = torch.from_numpy(np.random.default_rng(1).random(190)).split([70, 60, 60])
    rows = torch.cat([(x - center) * scale, x.new_ones(70, 1)], 1)
    found = matrix.gram(weights.to(GPU), center.to(GPU), scale.to(GPU))
    np.testing.assert_allclose(found.cpu(), rows.T * weights @ rows, atol=1e-12)


def features_of(matrix):
    ones = torch.ones(matrix.shape[1], dtype=torch.float64, device=GPU)
    return Features(matrix, 0 * ones, ones, False), torch.ones(matrix.shape[0], dtype=torch.float64, device=GPU)


def test_the_hessian_of_thin_rows_is_exact_and_makes_none_dense(log, monkeypatch):
    x, matrix = pair((20_000, 100), 0.02)
    features, weights = features_of(matrix)
    monkeypatch.delattr(device_sparse.DeviceSparse, "_gathered")
    log.clear()
    assert sample_size(features, quadratic=False) is None
    gram = features.gram(weights)
    assert sum(transfer.size for transfer in log) < 100
    np.testing.assert_allclose(gram.cpu(), x.T @ x, atol=1e-10)


def test_the_hessian_of_crowded_rows_is_sampled_in_single_precision(log, monkeypatch):
    x, matrix = pair((20_000, 100), 0.3)
    features, weights = features_of(matrix)
    log.clear()
    rows, types, block_gram = sample_size(features, quadratic=False), set(), matrix.block_gram
    monkeypatch.setattr(matrix, "block_gram", lambda *given: types.add((gram := block_gram(*given)).dtype) or gram)
    gram = Sketch(features, features.scale, rows).gram(weights)
    assert rows <= 10_000 and types == {torch.float32}
    assert sum(transfer.size for transfer in log) < 100
    ratios = np.linalg.eigvals(np.linalg.solve((x.T @ x + torch.eye(100)).numpy(), gram.cpu().numpy() + np.eye(100)))
    assert 0.8 < ratios.real.min() < ratios.real.max() < 1.2
