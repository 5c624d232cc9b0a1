"""The round trips and the bytes of Newton's method."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import sparse

from benchmarks.problems import Problem, zeroing_alpha
from benchmarks.studies.generated import dense_problem, stored_bytes
from benchmarks.studies.meter import metered
from tests.fitting import classification, fit
from torch_adadmm.certificates.certificate import PlaneCertifier
from torch_adadmm.linalg.symmetric import Symmetric
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.rows import Sample
from torch_adadmm.oracle.row_requests import Evaluate, Place
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.transport.local.simulated import SimulatedTransport


def text(rows=4000, columns=20_000, per_row=60):
    rng, chances = np.random.default_rng(0), 1 / (np.arange(columns) + 10)
    words = rng.choice(columns, rows * per_row, p=chances / chances.sum())
    x = sparse.csr_matrix((rng.random(len(words)), words, per_row * np.arange(rows + 1)), (rows, columns))
    x.sum_duplicates()
    y = np.where(x[:, :400] @ rng.normal(size=400) > rng.logistic(size=rows), 1.0, -1.0)
    return Problem("text", x, y, "logistic", 0.08 * zeroing_alpha(x, y, "logistic"))


def test_a_small_table_takes_a_round_trip_for_each_step_and_two_more():
    report, meter = metered(replace(dense_problem(3000, 20), l1_ratio=0.0, alpha=0.05), 2, method="newton")
    assert report.status == "converged" and len(meter.exchanges) / 2 - 1 == report.iterations + 2  # less the loading


def test_a_sparse_model_sends_a_fraction_of_its_bytes_and_ends_at_the_same_optimum(monkeypatch):
    problem = text()
    report, meter = metered(problem, 2, method="newton")
    monkeypatch.setattr(SimulatedTransport, "has_links", False)
    plain, plain_meter = metered(problem, 2, method="newton")
    sent, plain_sent = (sum(one.received for one in each.exchanges) for each in (meter, plain_meter))
    assert sent < 0.6 * plain_sent and sent < stored_bytes(problem.x)
    assert report.status == "converged" and report.objective / plain.objective - 1 <= report.gap


@pytest.mark.parametrize("seed", range(20))
def test_a_bound_from_filtered_slopes_is_never_above_that_from_the_whole(seed):
    rng, coordinates = np.random.default_rng(seed), torch.arange(3)
    slopes = torch.from_numpy(rng.normal(0.2, 0.15, (5, 30)) * rng.choice([-1, 1], 30))
    penalty = ElasticNet(torch.ones(30).double(), torch.full((30,), 0.5 * (seed % 2)).double())
    place = Place(torch.zeros(3).double(), coordinates, 0.0, 30, negligible=0.15)
    parts = [Sample(1.0, Plane(1.0, 1.0, place.filtered(slope, coordinates))) for slope in slopes]
    filtered, certifier = Evaluate(place, True).total(parts).plane, PlaneCertifier(penalty, torch.ones(30))
    assert ((filtered.slope - slopes.sum(0)).abs() <= filtered.radius + 1e-15).all() and not filtered.radius[:3].any()
    assert 0 < certifier.bound(filtered) <= certifier.bound(replace(filtered, slope=slopes.sum(0), radius=None)) + 1e-14


@pytest.mark.parametrize("size", [1, 2, 7, 40])
@pytest.mark.parametrize(("bits", "error"), [(64, 1e-15), (32, 1e-5), (16, 3e-4)])
def test_halves_of_singular_matrices_add_up_to_one_that_is_not_indefinite(size, bits, error):
    rng = np.random.default_rng(size)
    roots = torch.from_numpy(rng.normal(size=(3, 2, size)) * 10 ** rng.uniform(-6, 6, size))
    matrices = roots.mT @ roots
    halves = [Symmetric.of(matrix, bits) for matrix in matrices]
    total, units = Symmetric.total(halves), matrices.sum(0).diagonal().rsqrt()
    assert halves[0].has_size(size) and not halves[0].has_size(size + 1)
    assert halves[0].rectangle.numel() <= size * (size + 1) / 2
    assert ((total - matrices.sum(0)) * units * units[:, None]).abs().max() < error
    assert torch.linalg.eigvalsh(total * units * units[:, None])[0] > -1e-14


def test_columns_that_single_precision_cannot_tell_apart_still_converge(monkeypatch):
    x, y = classification(1500, 150)
    x = np.c_[x, x + 1e-5 * np.random.default_rng(1).normal(size=x.shape)]
    options = {"method": "newton", "loss": "logistic", "alpha": 1e-12, "l1_ratio": 0.0}
    report = fit(x, y, 2, **options).report
    monkeypatch.setattr(SimulatedTransport, "has_links", False)
    plain = fit(x, y, 2, **options).report
    assert report.status == "converged" and report.objective == pytest.approx(plain.objective, rel=1e-4)
    assert report.iterations <= 2 * plain.iterations
