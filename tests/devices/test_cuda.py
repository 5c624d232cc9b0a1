"""What only a real GPU can show: that CUDA has every operation of a fit whose master is on it."""

import gc

import numpy as np
import pytest
import torch

from tests.devices.cases import CASES, solve, table
from torch_adadmm import LogisticRegression, Ridge, minimize
from torch_adadmm.run.master import seat

pytestmark = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")]


@pytest.mark.parametrize("method", ["newton", "admm"])
@pytest.mark.parametrize("form", ["float64", "float32", "bfloat16", "sparse"])
@pytest.mark.parametrize(("shape", "classes", "l1_ratio"), [((6000, 700), 2, 1.0), ((3000, 100), 30, 0.0)])
def test_a_large_model_is_the_cpus(shape, classes, l1_ratio, form, method, request):
    x, y = table("logistic", shape, 0.3, classes)
    x = torch.from_numpy(x).bfloat16()
    model = LogisticRegression(C=0.05, l1_ratio=l1_ratio, tol=1e-6, method=method, workers=1)
    expected = model.fit(x.double(), y).coef_
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    rows = x.float().cuda().to_sparse_csr() if form == "sparse" else x.to("cuda", getattr(torch, form))
    with torch.device("cuda"), torch.autocast("cuda"):
        model.fit(rows, y)
    assert model.dual_gap_ <= 1e-6
    np.testing.assert_allclose(model.coef_, expected, atol=5e-3)


def test_a_recurrent_layer_in_eval_mode_is_trained():
    torch.manual_seed(0)
    layer, x = torch.nn.GRU(2, 2).cuda().eval(), torch.randn(5, 20, 2).cuda()

    def loss(net):
        return (net(x)[0] - x / 4).square().mean() + sum(part.square().sum() for part in net.parameters()) / 100

    before = float(loss(layer).detach())
    assert minimize([loss], layer, tol=1e-3).objective < before and not layer.training


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("form", "master_from"), [("dense-float64", 0), ("sparse-float32", 0), ("dense-float32", 999)])
def test_every_problem_has_the_cpus_answer(name, form, master_from, monkeypatch):
    monkeypatch.setattr(seat, "WORTH_A_GPU", master_from)
    expected, found = solve(name, form), solve(name, form, device="cuda")
    assert found.report.workers[0].device == "cuda:0" and found.report.status == expected.report.status
    assert found.report.objective == pytest.approx(expected.report.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "classes"), [(LogisticRegression(C=0.01, l1_ratio=1), 2), (LogisticRegression(), 5), (Ridge(), 0)]
)
def test_rows_of_three_times_the_memory_are_streamed(model, classes, request):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((600_000, 640), np.float32)
    y = x[:, :5] + rng.normal(size=(len(x), 5))
    y = y[:, :classes].argmax(1) if classes else y
    expected = model.set_params(device="cuda", workers=1, tol=1e-7).fit(x, y).coef_
    gc.collect()
    torch.cuda.empty_cache()
    request.addfinalizer(lambda: torch.cuda.set_per_process_memory_fraction(1.0))
    allowed = x.nbytes / 3 + torch.cuda.memory_reserved()
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    np.testing.assert_allclose(model.fit(x, y).coef_, expected, atol=1e-3)
