"""Rows of three times a fake GPU's memory."""

import numpy as np
import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef

from tests.devices import fake_gpus
from tests.devices.runs import on_two_gpus
from tests.fitting import fit
from torch_adadmm.linalg import device_memory
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices.build import as_matrix
from torch_adadmm.objectives.rows import Costs

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12_000, 150)) + 1
SCORES = X[:, :3] + RNG.normal(size=(len(X), 3))
CAPACITY = X.nbytes / 3


@pytest.fixture
def small_gpu(monkeypatch):
    """It runs out of memory as a real one does."""
    held, put = {}, fake_gpus.put

    def used():
        for gone in [storage for storage in held if storage.expired()]:
            del held[gone]
        return sum(held.values())

    def put_within_capacity(result, device):
        for tensor in fake_gpus.tensors_in([result] * (device != fake_gpus.HOST)):
            held[StorageWeakRef(tensor.untyped_storage())] = tensor.untyped_storage().nbytes()
        if used() > CAPACITY:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return put(result, device)

    monkeypatch.setattr(fake_gpus, "put", put_within_capacity)
    monkeypatch.setattr(device_memory, "free_bytes", lambda device: CAPACITY - used())


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (SCORES[:, 0], {"alpha": 0.05}),
        (1.0 * (SCORES[:, 0] > 1), {"loss": "logistic", "alpha": 0.01, "method": "admm"}),
        (1.0 * SCORES.argmax(1), {"loss": "logistic", "alpha": 0.01, "l1_ratio": 0.0}),
        (1.0 * (SCORES > 1), {"loss": "logistic", "alpha": 0.01}),
    ],
)
def test_they_are_streamed_and_give_the_cpus_model(y, options, small_gpu):
    expected = fit(X, y, 1, **options)
    with on_two_gpus():
        found = fit(X, y, 1, **options)
    assert (found.report.status, found.report.workers[0].restarts) == ("converged", 0)
    assert found.report.objective == pytest.approx(expected.report.objective, rel=1e-4)


def test_the_cost_model_charges_a_pass_for_the_stream(small_gpu):
    def cost_of_a_row(rows):
        matrix = as_matrix(rows, "float64", fake_gpus.GPUS[0])
        ones = torch.ones(rows.shape[1])
        return Costs.of(Features(matrix, ones, ones, False), None, 1.0).evaluation / len(rows)

    with fake_gpus.TwoGpus():
        assert cost_of_a_row(X) > 50 * cost_of_a_row(X[:1000])
