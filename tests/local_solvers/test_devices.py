"""What a CPU can tell about the GPU path, and the tests that need a real GPU."""

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.fitting import classification, fit
from tests.methods.admm.harness import objective_of
from torch_adadmm.curvature.metrics.diagonal import Diagonal
from torch_adadmm.curvature.metrics.identity import Scalar
from torch_adadmm.linalg import kernels
from torch_adadmm.local_solvers.base import LocalSolution
from torch_adadmm.local_solvers.closed_form import ClosedForm
from torch_adadmm.local_solvers.lbfgs import Lbfgs
from torch_adadmm.methods.admm.messages import Begin, Consensus, Stage
from torch_adadmm.methods.admm.metric_rule import MetricRule
from torch_adadmm.methods.admm.responder import Responder

READS = {"tolist", "item", "numpy", "cpu", "__float__", "__int__", "__bool__"}


class FakeReads(TorchFunctionMode):
    """The meta device holds no numbers, so reads get made-up ones that lead a line search to accept its first trial."""

    loss = 0.0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ not in READS or not args[0].is_meta:
            return function(*args, **(kwargs or {}))
        self.loss -= 1
        numbers = [self.loss, 1.0, 1.0, 0.0, -1.0, 0.0][: args[0].numel()]
        return {"tolist": numbers, "__float__": 1.0, "__bool__": False}[function.__name__]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", ["identity", "diagonal", "curvature"])
@pytest.mark.parametrize(("loss", "rows"), [("logistic", 40), ("squared", 40), ("squared", 5)])
def test_a_worker_keeps_everything_on_its_device(loss, rows, kind, dtype):
    x, y = classification(rows)
    objective = objective_of(x, y, loss, intercept=True, device="meta", dtype=dtype)
    solver = ClosedForm if loss == "squared" else lambda given: Lbfgs(given, 0.3, 3)
    point = torch.zeros(9, dtype=torch.float64)
    with FakeReads():
        worker = Responder(objective, solver, Begin(Stage(1, MetricRule(kind, 1.0), 1.5), point, None))
        update = worker.answer(Consensus(point, check=point))
    assert update.inner_steps > 0
    assert all(tensor.is_meta for tensor in (update.local, update.dual, update.weighted, update.evidence.slope))


class ExplicitReads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in ("tolist", "numpy")
        return function(*args, **(kwargs or {}))


class ScalarReads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function in (torch.ops.aten._local_scalar_dense.default, torch.ops.aten.nonzero.default)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_lbfgs_reads_from_the_device_once_a_step(container, monkeypatch):
    monkeypatch.setattr(kernels, "LIBRARY", None)
    x, y = classification()
    objective, zeros = objective_of(container(x), 2 * y - 1, "logistic"), torch.zeros(8, dtype=torch.float64)
    solver = Lbfgs(objective, 0.0, 6)
    # A diagonal, since a CPU hands its matrices to LAPACK, which is no read from a device.
    solver.prepare(Diagonal.fit(objective.curvature(zeros, 0)), Scalar(torch.tensor(1.0, dtype=torch.float64)))
    start = LocalSolution(zeros, *objective.evaluate(zeros), zeros)
    with ExplicitReads() as explicit, ScalarReads() as scalar:
        steps = solver.solve(start, zeros, zeros).steps
    assert (steps, explicit.count + scalar.count) == (6, 7)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("transport", ["threads", "processes"])
def test_a_gpu_finds_the_model_that_a_cpu_finds(transport, loss, container):
    x, y = classification()
    result = fit(container(x), y, 2, loss=loss, device="cuda", transport=transport)
    assert result.report.workers[0].device == "cuda:0"
    assert result.report.objective == pytest.approx(fit(x, y, loss=loss).report.objective, rel=1e-4)


@pytest.mark.nccl
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_run_over_nccl_finds_the_model_that_a_cpu_finds():
    x, y = classification()
    result = fit(x, y, 1, loss="logistic", device="cuda", transport="processes", backend="nccl")
    assert result.report.objective == pytest.approx(fit(x, y, loss="logistic").report.objective, rel=1e-4)
