import numpy as np
import pytest
import torch
from scipy import sparse

from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices.build import as_matrix
from torch_adadmm.objectives import softmax


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("classes", [3, 6])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("restricted", [True, False])
def test_the_gradient_and_the_hessian_are_autograds(container, classes, intercept, restricted, monkeypatch):
    monkeypatch.setattr(softmax, "WRONG_SIDE", 0.0)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 5)) * (rng.random((30, 5)) < 0.5)
    center, scale, weights = map(torch.tensor, (intercept * rng.normal(size=5), rng.random(5), rng.random(30)))
    y, size = torch.tensor(rng.integers(classes, size=30)), classes * (5 + intercept)
    kept = torch.tensor([i for i in range(size) if not restricted or i % 3 == 0 or i >= 5 * classes])

    def loss(z):
        whole = z.new_zeros(size).index_copy(0, kept, z)
        t = (torch.tensor(x) - center) * scale @ whole[: 5 * classes].view(classes, 5).T
        return weights @ torch.nn.functional.cross_entropy(
            t + (whole[-classes:] if intercept else 0), y, reduction="none"
        )

    features = Features(as_matrix(container(x), "float64", torch.device("cpu")), center, scale, intercept)
    objective = softmax.SoftmaxObjective(features, classes, y, weights, torch.ones(5 + intercept).double(), False)
    objective.restrict(kept if restricted else None)
    z = torch.tensor(rng.normal(size=len(kept)))
    hessian = torch.autograd.functional.hessian(loss, z)
    torch.testing.assert_close(objective.evaluate(z), (loss(z), torch.func.grad(loss)(z)))
    torch.testing.assert_close(objective.curvature(z, 0).matrix(), hessian)
    torch.testing.assert_close(objective.curvature(z, 0).diagonal(), hessian.diagonal())
