import numpy as np
import pytest
import torch
from scipy import sparse

from torch_adadmm.objectives.build import as_matrix
from torch_adadmm.objectives.features import Features


@pytest.mark.parametrize("container", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 1e-3)])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("rows", "fill"), [(0, 1), (7, 0), (7, 1), (300, 0.3)])
def test_every_product_matches_the_matrix_written_out(rows, fill, intercept, dtype, tolerance, container):
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, 11)) * (rng.random((rows, 11)) < fill)
    center, scale, weights, v = rng.normal(size=11), rng.random(11), rng.random(rows), rng.random(11 + intercept)
    a = np.c_[(x - center) * scale, np.ones((rows, int(intercept)))]
    matrix = as_matrix(container(x), dtype, torch.device("cpu"))
    features = Features(matrix, torch.tensor(center), torch.tensor(scale), intercept)
    for ours, expected in [
        (features.times(torch.tensor(v)), a @ v),
        (features.times(torch.tensor(v), precise=True), a @ v),
        (features.transposed_times(torch.tensor(weights)), weights @ a),
        (features.transposed_times(torch.tensor(weights), precise=True), weights @ a),
        (features.gram(torch.tensor(weights)), a.T * weights @ a),
        (features.gram_diagonal(torch.tensor(weights)), weights @ a**2),
        (features.row_gram(torch.tensor(v)), a * v @ a.T),
    ]:
        np.testing.assert_allclose(ours, expected, atol=tolerance)
