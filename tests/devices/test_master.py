"""The master on its first worker's device."""

import numpy as np
import pytest
import torch
from scipy import sparse

from tests.devices.cases import CASES, solve, table
from tests.devices.fake_gpus import GPUS, Transfer
from tests.devices.runs import on_two_gpus, rounds_in
from tests.fitting import Recorder, fit
from torch_adadmm import LogisticRegression
from torch_adadmm.linalg.matrices import csr
from torch_adadmm.subproblems import weighted_l1

ON_THE_HOST = ("hinge", "quantile", "mcp", "slope", "lasso", "pca", "features", "ascent", "gaussian")
SMALL_PATHS = ("cross-validation", "cross-validation of softmax")  # far smaller than any master on a device has


@pytest.mark.parametrize("form", ["dense-float64", "sparse-float32"])
@pytest.mark.parametrize("name", [name for name in CASES if not name.endswith(ON_THE_HOST) and name not in SMALL_PATHS])
def test_it_finds_the_model_that_the_host_finds(name, form, monkeypatch):
    expected = solve(name, form)
    monkeypatch.setattr(weighted_l1, "LARGE_FOR_A_GPU", 0)
    monkeypatch.setattr(csr, "LEAST_PIECE", 150)
    with on_two_gpus(master_from=0):
        found = solve(name, form, Recorder())
    assert found.report.status == expected.report.status
    assert found.report.objective == pytest.approx(expected.report.objective, rel=1e-4)


@pytest.mark.parametrize("method", ["newton", "admm"])
@pytest.mark.parametrize(
    "problem",
    [
        {"shape": (2000, 700), "classes": 2, "alpha": 3e-3},
        {"shape": (900, 120), "classes": 30, "alpha": 1e-2, "l1_ratio": 0.0},
    ],
    ids=["L1", "softmax"],
)
def test_a_round_of_a_large_model_reads_only_numbers(problem, method):
    x, y = table("logistic", problem["shape"], 1.0, problem["classes"])
    options = {key: problem[key] for key in ("alpha", "l1_ratio") if key in problem}
    with on_two_gpus(master_from=500) as log:
        report = fit(x, y, 1, loss="logistic", method=method, **options).report
    steps = [each for each in rounds_in(log)[:-1] if each.message.startswith(("Evaluate", "Consensus"))]
    assert report.status == "converged" and len(steps) > 2
    assert np.median([each.read for each in steps]) < 800 and np.median([each.sent for each in steps]) < 100


@pytest.mark.parametrize("workers", [1, 2])
def test_a_sparse_tensor_stays_on_its_device(workers):
    x, y = table("logistic", (4000, 30), 0.3)
    host, model = sparse.csr_array(x), LogisticRegression(workers=workers, transport="simulated", device="cpu")
    expected = model.fit(host, y).coef_
    with on_two_gpus() as log:
        rows = csr.upload(host, GPUS[0])
        log.clear()
        found = model.fit(rows, y).coef_
    np.testing.assert_allclose(found, expected, atol=1e-2)
    assert max(entry.size for entry in log if isinstance(entry, Transfer) and entry.is_read) < host.data.nbytes / 4


def test_a_default_device_changes_nothing():
    x, y = table("logistic", classes=3)
    expected = LogisticRegression(workers=2).fit(x, y).coef_
    with torch.device("meta"):
        found = LogisticRegression(workers=2).fit(x, y).coef_
        assert torch.empty(1).is_meta
    np.testing.assert_array_equal(found, expected)
