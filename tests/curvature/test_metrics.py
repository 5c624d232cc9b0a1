from pathlib import Path

import numpy as np
import pytest
import torch

from tests.fitting import Recorder, classification, fit
from tests.methods.admm.harness import l1_penalty
from torch_adadmm.curvature import metrics
from torch_adadmm.curvature.metrics.base import Sum
from torch_adadmm.curvature.metrics.curvature import Dense
from torch_adadmm.discovery import subclasses_by_module
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.subproblems.choice import solver_for
from torch_adadmm.transport.wire.codec import Codec

KINDS = [*metrics.METRICS, "pairs"]


@pytest.fixture(autouse=True)
def one_more_file(monkeypatch):
    monkeypatch.setattr(metrics, "__path__", [*metrics.__path__, str(Path(__file__).with_name("extra_metrics"))])
    monkeypatch.setitem(metrics.METRICS, "pairs", subclasses_by_module(metrics.__name__, metrics.Metric)["pairs"])


def fitted(name, seed):
    a = torch.from_numpy(np.random.default_rng(seed).normal(size=(12, 7)))
    return metrics.METRICS[name].fit(Dense(a.T @ a)).adjusted(1 + seed, 0.1)


def as_matrix(metric):
    return metric.times(torch.eye(7, dtype=torch.float64))


@pytest.mark.parametrize("name", KINDS)
def test_the_masters_sum_follows_each_workers_revisions_over_the_wire(name):
    codec, total, held = Codec([Sum, *metrics.METRICS.values()]), None, {}
    for seed, worker in enumerate([1, 0, 1, 2, 0]):
        fresh = fitted(name, seed)
        message = codec.decode(codec.encode(fresh.revision(held[worker]) if worker in held else fresh))
        assert message.has_size(7)
        assert message.has_size(8) == (name == "identity")
        total, held[worker] = message.summed(total, worker), fresh
        torch.testing.assert_close(as_matrix(total), sum(map(as_matrix, held.values())))


@pytest.mark.parametrize("name", KINDS)
def test_the_prox_in_its_norm_is_optimal(name):
    metric, linear = fitted(name, 0), torch.linspace(-3, 4, 7, dtype=torch.float64)
    z = solver_for(l1_penalty(7, 1.5), metric)(linear, 0 * linear)
    pull = linear - metric.times(z)
    assert 0 < z.count_nonzero() < 7 and pull.abs().max() <= 1.5 + 1e-5
    np.testing.assert_allclose(pull[z != 0], 1.5 * z[z != 0].sign(), atol=1e-5)


@pytest.mark.parametrize("rows", [18, 120])
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_a_new_kind_is_one_file(loss, rows):
    x, y = classification(rows)
    recorder, options = Recorder(), {"loss": loss, "alpha": 0.02, "delay": DelaySettings((0, 0, 0.002))}
    report = fit(x, y, 3, recorder, admm={"metric": "pairs"}, **options).report
    assert (recorder.resolved["metric"], report.status) == ("pairs", "converged")
    assert report.objective == pytest.approx(fit(x, y, **options).report.objective, rel=1e-4)
