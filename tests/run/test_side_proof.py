"""ADMM stops when it is done, by a proof that changes none of its iterates. Optima come from scikit-learn."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from benchmarks.generators import embeddings
from tests.fitting import Recorder, classification, fit, predictions
from tests.run.test_recovery import faulty
from torch_adadmm.methods.admm.master import Master
from torch_adadmm.objectives.rows import Sample
from torch_adadmm.run import choice
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.run.timely_proof import TimelyProof
from torch_adadmm.transport.base import Lost

TOL, ALPHA = 1e-4, 1e-3


@cache
def census():
    """One-hot columns, whose rare levels leave the tangent's bound loose for long."""
    rng = np.random.default_rng(0)
    levels = rng.choice(12, (1500, 4), p=(chances := 0.6 ** np.arange(12)) / chances.sum()) + 12 * np.arange(4)
    x = sparse.csr_array((np.ones(6000), levels.ravel(), 4 * np.arange(1501)), (1500, 48)).toarray()
    y = (x @ rng.normal(size=48) > rng.logistic(size=1500)) * 1.0
    peer = LogisticRegression(C=1 / (1500 * ALPHA), l1_ratio=1, solver="saga", tol=1e-10, max_iter=10**5).fit(x, y)
    return x, y, objective(peer.decision_function(x), peer.coef_, y)


def objective(t, w, y):
    return np.logaddexp(0, (1 - 2 * y) * t).mean() + ALPHA * abs(w).sum()


class Certified(Recorder):
    def __init__(self):
        super().__init__()
        self.iterations = []

    def certified(self, iteration, scalars):
        super().certified(iteration, scalars)
        self.iterations.append(iteration)


def solve(admm, observer=None, **options):
    return fit(*census()[:2], 4, observer, method="admm", loss="logistic", alpha=ALPHA, admm=admm, **options)


@pytest.mark.parametrize("admm", [{"rho": 1e-3, "tau": 1}, {"rho": 3e-2, "tau": 1}, {"rho": 3e-3, "tau": 5}], ids=str)
def test_the_papers_admm_stops_soon_after_its_true_error_is_within_the_tolerance(admm):
    (x, y, optimum), seen = census(), Certified()
    result = solve(admm, seen)
    errors, gaps = np.array([(each["loss/objective"] / optimum - 1, each["loss/gap"]) for each in seen.certificates]).T
    assert result.report.status == "converged" and (errors <= gaps + 1e-9).all()
    assert result.report.iterations <= 2 * seen.iterations[np.argmax(errors <= TOL)] + 20
    error = objective(predictions(result, x), result.model.coef, y) / optimum - 1
    assert error == pytest.approx(errors.min(), abs=1e-9) and error <= result.report.gap + 1e-9  # ADMM's own model
    assert result.report.proof_seconds > 0


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("admm", [{"rho": 3e-3, "tau": 1}, {"metric": "identity", "tau": 1}], ids=str)
def test_the_proof_leaves_admms_iterates_as_they_were(loss, admm, monkeypatch):
    seen, step, limits = [], Master.step, {"tol": 1e-9, "max_iter": 200 if loss == "hinge" else 60}
    monkeypatch.setattr(Master, "step", lambda master: (step(master), seen.append(master.consensus.clone()))[0])
    monkeypatch.setattr("torch_adadmm.run.side_proof.MOST_PASSES", 50)
    options = {"method": "admm", "loss": loss, "alpha": ALPHA, "l1_ratio": 0.5, "admm": admm | limits}
    proved = fit(*census()[:2], 4, **options).report
    with_proof, seen[:] = list(seen), []
    monkeypatch.setattr(choice, "_side_proof", lambda *_: None)
    plain = fit(*census()[:2], 4, **options).report
    assert len(seen) >= len(with_proof) > 25
    np.testing.assert_allclose(np.array(with_proof), np.array(seen[: len(with_proof)]), rtol=0, atol=1e-12)
    assert proved.proof_seconds > 0 == plain.proof_seconds and proved.gap < plain.gap


def test_a_slow_worker_gains_no_time_while_admms_clock_stands_still(monkeypatch):
    admm, delay = {"rho": 3e-3, "tau": 8, "tol": 1e-12, "max_iter": 300}, DelaySettings((0.31, 0.1))
    monkeypatch.setattr("torch_adadmm.run.side_proof.MOST_PASSES", 50)
    proved = solve(admm, delay=delay).report
    monkeypatch.setattr(choice, "_side_proof", lambda *_: None)
    plain = solve(admm, delay=delay).report
    assert proved.proof_seconds > 0.3 and proved.solve_seconds == pytest.approx(plain.solve_seconds, abs=0.1)
    assert proved.max_delay <= 7


@pytest.mark.parametrize("replicas", [1, 2])
def test_admm_goes_on_if_a_worker_is_lost_during_its_proof(replicas, monkeypatch):
    samples = []

    def tamper(number, worker, reply):
        samples.extend([worker] * isinstance(reply.answer, Sample))
        return [(worker, Lost("it died") if len(samples) == 6 and isinstance(reply.answer, Sample) else reply)]

    faulty(monkeypatch, tamper)
    report = solve({"rho": 3e-3, "tau": 3}, replicas=replicas).report
    assert report.status == "converged" and report.objective / census()[2] - 1 <= report.gap + 1e-9
    assert sum(worker.restarts for worker in report.workers) == 1


def test_a_run_of_admm_that_max_iter_ends_has_a_true_gap_and_a_brief_one_has_no_proof():
    report = solve({"rho": 1.0, "tau": 1, "max_iter": 40}).report
    assert report.status == "max_iter" and report.gap == pytest.approx(report.objective / census()[2] - 1, abs=TOL)
    assert solve({"rho": 1.0, "tau": 1, "max_iter": 3}).report.proof_seconds == 0


def test_a_ridge_is_proved_by_a_step_along_the_intercepts_alone(monkeypatch):
    x, y = embeddings(900, 40, 6)
    options = {"loss": "logistic", "l1_ratio": 0.0, "alpha": 1e-3}
    optimum = fit(x, y, method="newton", admm={"tol": 1e-10}, **options).report.objective
    monkeypatch.setattr(TimelyProof, "_prove", None)
    report = fit(x, y, method="admm", admm={"metric": "diagonal"}, **options).report
    assert report.status == "converged" and report.proof_seconds > 0
    assert 0 <= report.objective / optimum - 1 <= report.gap


def test_the_tuned_admm_calls_on_newtons_method_once_and_only_when_it_is_nearly_done(monkeypatch):
    starts, prove = [], TimelyProof._prove
    monkeypatch.setattr(
        TimelyProof, "_prove", lambda self, *rest: starts.append(self._best.objective) or prove(self, *rest)
    )
    report = solve({"metric": "identity"}).report
    assert report.status == "converged" and report.objective / census()[2] - 1 <= report.gap + 1e-9
    assert len(starts) == 1 and starts[0] / census()[2] - 1 < 100 * TOL


def test_newtons_method_has_no_proof_apart():
    assert fit(*classification(), method="newton", loss="logistic").report.proof_seconds == 0
