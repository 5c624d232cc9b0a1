"""With a worker on each of two devices, every problem has the CPU's answer."""

import numpy as np
import pytest
import torch
from scipy import sparse

from tests.devices.cases import CASES, FORMS, solve, table
from tests.devices.fake_gpus import GPUS, Transfer, TwoGpus, place
from tests.devices.runs import on_two_gpus
from tests.fitting import settings_for
from torch_adadmm import LassoCV, LogisticRegressionCV, SparsePCA, minimize
from torch_adadmm.data import Rows
from torch_adadmm.linalg.cuda_library import LOADING
from torch_adadmm.losses import LOSSES
from torch_adadmm.problems.train import train_on_rows

IN_EVERY_FORM = {*LOSSES, "softmax", "group lasso", "sparse pca", "cross-validation", "paper"}
# The first two forms have each layout and each precision between them.
PAIRS = [(name, form) for name in CASES for form in [*FORMS][: None if name in IN_EVERY_FORM else 2]]


@pytest.mark.parametrize(("name", "form"), PAIRS)
def test_two_devices_find_the_model_that_the_cpu_finds(name, form):
    expected = solve(name, form)
    with on_two_gpus():
        found = solve(name, form)
    assert [worker.device for worker in found.report.workers[:2]] == ["cuda:0", "cuda:1"]
    assert found.report.status == expected.report.status
    assert found.report.objective == pytest.approx(expected.report.objective, rel=1e-4)
    np.testing.assert_allclose(found.model.coef, expected.model.coef, atol=1e-3)
    if expected.selection:
        np.testing.assert_allclose(found.selection.losses, expected.selection.losses, rtol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_a_message_may_arrive_on_the_device(name):
    with on_two_gpus(by_nccl=True):
        found = solve(name, "sparse-float32")
    assert found.report.objective == pytest.approx(solve(name, "sparse-float32").report.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "loss"),
    [(LassoCV(alphas=5, cv=2), "squared"), (LogisticRegressionCV(Cs=2, cv=2), "logistic"), (SparsePCA(1), "squared")],
)
def test_an_estimator_leaves_a_tensors_rows_on_their_device(model, loss):
    x, y = table(loss)
    model, apply = model.set_params(workers=1, device="cpu"), "transform" if type(model) is SparsePCA else "predict"
    expected = getattr(model.fit(x, y), apply)(x)
    with on_two_gpus() as log:
        rows = torch.tensor(x, device=GPUS[0])
        found = getattr(model.fit(rows, y), apply)(rows)
        assert place(found) == GPUS[0]
    np.testing.assert_allclose(found, expected, atol=1e-2)
    assert max(entry.size for entry in log if isinstance(entry, Transfer) and entry.is_read) < x.nbytes / 2


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_worker_may_have_no_rows(container):
    x, y = table("logistic")
    shards, settings = [Rows(container(x[:0]), y[:0]), Rows(container(x), y)], settings_for(2, loss="logistic")
    with on_two_gpus():
        found = train_on_rows(shards, settings)
    assert found.report.objective == pytest.approx(train_on_rows(shards, settings).report.objective)


def nearest(targets, rho="auto", dtype=torch.float64):
    """Half the squared distances from the targets, plus ‖x‖₁."""
    functions = [lambda x, target=target: (x - target.to(x.dtype)).square().sum() / 2 for target in targets]
    return minimize(functions, torch.zeros(3, dtype=dtype), prox=torch.nn.functional.softshrink, rho=rho, device="cpu")


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("rho", ["auto", 1.0])
def test_each_function_gets_its_point_on_its_own_device(rho, dtype):
    with on_two_gpus():
        found = nearest([torch.tensor([3.0, 0.2, -1.0], device=device) for device in GPUS], rho, dtype)
    np.testing.assert_allclose(found.x, [2.5, 0, -0.5], atol=5e-3)


def test_each_worker_gets_a_copy_of_a_module_on_its_own_device():
    x, y = map(torch.tensor, table("squared"))
    expected, found = torch.nn.Linear(x.shape[1], 1).double(), torch.nn.Linear(x.shape[1], 1).double()

    def train(module, devices):
        parts = [(x[k::2].to(device), y[k::2].to(device)) for k, device in enumerate(devices)]
        losses = [lambda net, x=x, y=y: (net(x)[:, 0] - y).square().mean() for x, y in parts]
        return minimize(losses, module, prox=torch.nn.functional.softshrink, prox_on="weight", device="cpu").status

    with on_two_gpus():
        status = train(found, GPUS)
    assert status == train(expected, ["cpu", "cpu"]) == "converged"
    np.testing.assert_allclose(found.weight.detach(), expected.weight.detach(), atol=1e-2)


@pytest.mark.parametrize(
    "run",
    [
        lambda: solve("paper", "dense-float64", transport="threads"),
        lambda: solve("paper by its theorems", "sparse-float64", transport="threads"),
        lambda: solve("features", "dense-float64", transport="threads"),
        lambda: nearest([torch.ones(3, device=device) for device in GPUS]),
    ],
)
def test_each_threads_first_factorisation_on_a_device_waits_its_turn(run, monkeypatch):
    first, call = {}, TwoGpus.__torch_function__

    def watch(mode, function, types, args=(), kwargs=None):
        if function.__name__.startswith("linalg_") and "norm" not in function.__name__ and place(args[0]) in GPUS:
            first.setdefault(place(args[0]), LOADING.locked())
        return call(mode, function, types, args, kwargs)

    monkeypatch.setattr(TwoGpus, "__torch_function__", watch)
    with on_two_gpus():
        run()
    assert first == dict.fromkeys(GPUS, True)
