"""Rows in single and half precision, and the caller's settings of torch."""

from functools import partial

import numpy as np
import pytest
import torch
from sklearn import linear_model

from tests.devices.cases import table
from tests.fitting import fit
from torch_adadmm import Lasso, LassoCV, LogisticRegression, SparsePCA, SparseRegressor, minimize
from torch_adadmm.errors import InputError
from torch_adadmm.linalg.matrices import dense
from torch_adadmm.linalg.matrices.build import as_matrix
from torch_adadmm.objectives import rows
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.objectives.softmax import SoftmaxObjective
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.run.torch_state import plain_torch


@pytest.fixture
def passes(monkeypatch):
    """Whether each was precise. Even these small tables then have rough ones."""
    monkeypatch.setattr(rows, "WORTH_ROUNDING", 0)
    monkeypatch.setattr(dense, "SMALL", 0)
    seen = []
    for kind in (LinearObjective, SoftmaxObjective):

        def noting(objective, *arguments, plain=kind._pass, **options):
            seen.append(options["precise"] if "precise" in options else arguments[-1])
            return plain(objective, *arguments, **options)

        monkeypatch.setattr(kind, "_pass", noting)
    return seen


def objective(x, y, coef, intercept, alpha):
    t = x @ np.atleast_2d(coef).T + intercept
    t = np.c_[np.zeros(len(t)), t] if t.shape[1] == 1 else t
    return (np.logaddexp.reduce(t, 1) - t[np.arange(len(y)), y.astype(int)]).mean() + alpha / 2 * (coef**2).sum()


@pytest.mark.parametrize("method", ["newton", "admm"])
@pytest.mark.parametrize("tol", [1e-4, 1e-10])
@pytest.mark.parametrize(
    ("shape", "classes", "dtype"),
    [((600, 30), 2, torch.bfloat16), ((600, 30), 4, torch.float16), ((500, 90), 25, torch.float32)],
)
def test_rough_passes_end_in_a_proof_for_the_rows_as_given(shape, classes, dtype, tol, method, passes):
    x, y = table("logistic", shape, 1.0, classes, far=100.0 * (dtype.itemsize == 2))
    x, alpha = torch.from_numpy(x).to(dtype), 0.02
    exact, options = x.double().numpy(), {"loss": "logistic", "alpha": alpha, "l1_ratio": 0.0}
    peer = linear_model.LogisticRegression(C=1 / (alpha * len(y)), solver="newton-cg", tol=1e-12, max_iter=500)
    centred = exact - exact.mean(0)
    peer.fit(centred, y)
    result = fit(x, y, 2, method=method, dtype="float32", admm={"tol": tol}, **options)
    found = objective(exact, y, result.model.coef, result.model.intercept, alpha)
    assert result.report.status == "converged" and result.report.objective == pytest.approx(found, rel=1e-12)
    assert found / objective(centred, y, peer.coef_, peer.intercept_, alpha) - 1 <= result.report.gap + 1e-13
    assert not all(passes) and (tol < 1e-4 or method == "admm" or sum(passes) <= 4)


@pytest.mark.parametrize("method", ["newton", "admm"])
@pytest.mark.parametrize("delay", [DelaySettings(), DelaySettings(slowness=(300, 30))], ids=["even", "slow"])
def test_a_limit_ends_rough_passes_with_a_precise_one(method, delay, passes):
    x, y = table("logistic", (800, 20), 1.0, 3)
    x, options = torch.from_numpy(x).bfloat16(), {"loss": "logistic", "alpha": 1e-3, "l1_ratio": 0.0, "delay": delay}
    result = fit(x, y, 4, method=method, dtype="float32", admm={"max_iter": 3, "tol": 1e-12}, **options)
    found = objective(x.double().numpy(), y, result.model.coef, result.model.intercept, 1e-3)
    assert not all(passes) and result.report.objective == pytest.approx(found, rel=1e-12)


@pytest.mark.parametrize("form", ["bfloat16", "float16", "array", "map"])
def test_half_precision_is_not_copied_and_serves_everywhere(form, tmp_path):
    x, y = table("poisson")
    halves = [torch.from_numpy(part).to(getattr(torch, form, torch.float16)) for part in (x, y, 1 + y, y / 9)]
    exact = [part.double().numpy() for part in halves]
    halves = halves if "16" in form else [part.numpy() for part in halves]
    if form == "map":
        np.save(tmp_path / "x.npy", halves[0])
        halves[0] = np.load(tmp_path / "x.npy", mmap_mode="r")
    address = halves[0].data_ptr() if "16" in form else halves[0].ctypes.data
    assert as_matrix(halves[0], "float32", torch.device("cpu")).data.data_ptr() == address
    found, expected = (
        SparseRegressor(loss="poisson", alpha=0.01, tol=1e-9, workers=2)
        .fit(x, y, weights, offset=offsets)
        .predict(x, offset=offsets)
        for x, y, weights, offsets in (halves, exact)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    for model, apply in ((LassoCV(alphas=4, cv=2, tol=1e-8), "predict"), (SparsePCA(1), "transform")):
        found, expected = (getattr(model.fit(*parts[:2]), apply)(parts[0]) for parts in (halves, exact))
        np.testing.assert_allclose(found, expected, atol=5e-3)


@pytest.mark.parametrize("wrong", [np.nan, np.inf, -np.inf])
def test_half_precision_that_is_not_finite_is_refused(wrong):
    x, y = table()
    model, x = Lasso().fit(x, y), x.astype(np.float16)
    x[7, 2] = wrong
    for call in (model.predict, lambda x: Lasso().fit(x, y)):
        for given in (x, torch.from_numpy(x).bfloat16()):
            with pytest.raises(InputError, match="NaN"):
                call(given)


def switches():
    kinds = (
        torch.backends.cuda.matmul,
        torch.backends.mkldnn.matmul,
        torch.backends.cudnn.conv,
        torch.backends.cudnn.rnn,
    )
    return [kind.fp32_precision for kind in kinds]


@pytest.mark.parametrize("default", [torch.float64, torch.bfloat16])
def test_the_callers_settings_change_no_fit_and_stay_as_they_were(default, passes):
    x, y = table("logistic", (400, 90), 1.0, 25)
    x, start = torch.from_numpy(x).float(), torch.zeros(90)

    def fits():
        models = [
            LogisticRegression(C=0.05, l1_ratio=ratio, method=method, workers=1).fit(x, y % classes)
            for ratio, classes in ((0.0, 25), (1.0, 3), (1.0, 2))
            for method in ("newton", "admm")
        ]
        own = minimize([lambda w: (x @ w - 1).square().mean()], start, prox=torch.nn.functional.softshrink)
        return [*(model.coef_ for model in models), own.x.numpy()]

    expected, usual = fits(), switches()
    try:
        torch.set_default_dtype(default)
        torch.set_float32_matmul_precision("medium")
        before = switches()
        with torch.autocast("cpu"):
            found = fits()
            assert torch.is_autocast_enabled("cpu") and torch.get_default_dtype() == default
        assert switches() == before != usual and torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other)


def test_the_last_of_two_fits_puts_tf32_back(request):
    request.addfinalizer(partial(torch.set_float32_matmul_precision, "highest"))
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    before, first, second = switches(), plain_torch(), plain_torch()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert "tf32" not in switches()
    second.__exit__(None, None, None)
    assert switches() == before and torch.backends.cudnn.allow_tf32


def test_a_recurrent_layer_is_differentiated_in_training_mode_without_its_dropout():
    layer, x, modes = torch.nn.GRU(1, 1, 2, dropout=0.5).double().eval(), torch.ones(3, 2, 1).double(), set()

    def loss(net):
        modes.add((net.training, net.dropout))
        return net(x)[0].square().mean()

    minimize([loss], layer, max_iter=2)
    assert modes == {(True, 0.0)} and (layer.training, layer.dropout) == (False, 0.5)
