import numpy as np
import pytest
import torch
from scipy import sparse

from torch_adadmm import InputError
from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices import base, dense
from torch_adadmm.linalg.matrices.build import as_matrix

CPU = torch.device("cpu")


@pytest.fixture(params=["compiled", "torch"], autouse=True)
def path(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    monkeypatch.setattr(base.Matrix.blocks, "__defaults__", (None, 1, 0))  # several blocks, even of small data
    if request.param == "torch":
        monkeypatch.setattr(kernels, "LIBRARY", None)
    elif kernels.LIBRARY is None:
        pytest.skip("the kernels were not compiled")


def strided(x):
    return np.c_[x, x][:, : x.shape[1]]


def unsorted(x):
    """Each entry is stored as two halves, and in descending order."""
    half = sparse.csr_array(x[:, ::-1] / 2)
    return sparse.csr_array((half.data.repeat(2), (x.shape[1] - 1 - half.indices).repeat(2), 2 * half.indptr), x.shape)


@pytest.mark.parametrize("container", [np.ascontiguousarray, np.asfortranarray, strided, sparse.csr_array, unsorted])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 1e-3)])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("rows", "fill"), [(0, 1), (7, 0), (7, 1), (301, 0.3)])
def test_every_product_matches_the_matrix_written_out(rows, fill, intercept, dtype, tolerance, container):
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, 11)) * (rng.random((rows, 11)) < fill)
    center, scale, weights, v = rng.normal(size=11), rng.random(11), rng.random(rows), rng.random(11 + intercept)
    a, stack = np.c_[(x - center) * scale, np.ones((rows, int(intercept)))], rng.random((7, len(v)))
    features = Features(as_matrix(container(x), dtype, CPU), torch.tensor(center), torch.tensor(scale), intercept)
    for ours, expected in [
        (features.times(torch.tensor(v)), a @ v),
        (features.times(torch.tensor(v), precise=True), a @ v),
        (features.transposed_times(torch.tensor(weights)), weights @ a),
        (features.transposed_times(torch.tensor(weights), precise=True), weights @ a),
        (
            features.fused_gradient(torch.tensor(v), lambda t, block: t * torch.tensor(weights[block])),
            a.T * weights @ a @ v,
        ),
        (features.fused_gradient(torch.tensor(np.array([v, -v])), lambda t, _: t), [a.T @ a @ v, -a.T @ a @ v]),
        (features.fused_gradient(torch.tensor(stack), lambda t, _: t), stack @ a.T @ a),
        (features.gram(torch.tensor(weights)), a.T * weights @ a),
        (features.gram_diagonal(torch.tensor(weights)), weights @ a**2),
        (features.row_gram(torch.tensor(v)), a * v @ a.T),
    ]:
        np.testing.assert_allclose(ours, expected, atol=tolerance)


@pytest.mark.parametrize("container", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("kept", [[], [4], [0, 1, 2, 5, 6, 7, 10]])
def test_some_columns_act_as_the_matrix_of_those_columns(kept, container, monkeypatch):
    monkeypatch.setattr(dense, "SMALL", 0)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(270, 11)) * (rng.random((270, 11)) < 0.5)
    center, scale, weights, v = map(
        torch.tensor, (rng.normal(size=11), rng.random(11), rng.random(270), rng.random(len(kept) + 1))
    )
    ours = Features(as_matrix(container(x), "float64", CPU), center, scale, True).restricted(torch.tensor(kept).long())
    a = torch.tensor(np.c_[((x - center.numpy()) * scale.numpy())[:, kept], np.ones(270)])
    torch.testing.assert_close(ours.fused_gradient(v, lambda t, _: t), a.T @ a @ v)
    torch.testing.assert_close(ours.gram(weights), a.T * weights @ a)
    torch.testing.assert_close(ours.gram_diagonal(weights), weights @ a**2)
    torch.testing.assert_close(ours.row_gram(v), a * v @ a.T)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_constant_column_has_no_scatter_at_all(container):
    x = np.c_[np.full(999, 0.1), np.zeros(999), 1e6 + np.arange(999) % 2]
    mean, scatter = as_matrix(container(x), "float64", CPU).moments(torch.rand(999, dtype=torch.float64))
    assert mean[:2].tolist() == [0.1, 0] and scatter[:2].tolist() == [0, 0] and 100 < scatter[2] < 150


def test_an_index_outside_the_matrix_never_reaches_a_kernel():
    x = sparse.csr_array(np.eye(3))
    x.indices[1] = 7
    with pytest.raises(InputError, match="outside"):
        as_matrix(x, "float64", CPU)
