"""Faults at seeded random moments, on the simulator. The answer is always checked against scikit-learn's."""

import random
from dataclasses import is_dataclass, replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from tests.fitting import Recorder, classification, fit, lose_worker_at, predictions, settings_for
from torch_adadmm import RunError
from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.data import Source
from torch_adadmm.linalg.symmetric import Symmetric
from torch_adadmm.methods.admm.master import Master
from torch_adadmm.methods.admm.messages import Consensus, Update
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.objectives.rows import Corrected, Sample
from torch_adadmm.oracle.row_requests import Evaluate
from torch_adadmm.problems.train import train
from torch_adadmm.run import launch
from torch_adadmm.run.requests import Pose, Score
from torch_adadmm.transport.base import Lost
from torch_adadmm.transport.local.simulated import SimulatedTransport

ALPHA = 0.02
WAYS = [{}, {"admm": {"rho": 0.05}}, {"admm": {"metric": "diagonal"}}, {"split": "features", "admm": {"tau": 1}}]
SPOILERS = {
    "nan": lambda tensor: tensor * torch.nan,
    "infinite": lambda tensor: tensor + torch.inf,
    "short": lambda tensor: tensor[:1],
    "no tensor": lambda tensor: "text",
}
ITERATING = (
    Update | Sample | Corrected | BlockDiagonal | Symmetric | torch.Tensor | tuple
)  # the answers of either method


def spoilt(value, spoiler, pick):
    """With one of its vectors or matrices spoilt, however deep that lies. None if it has none."""
    if isinstance(value, torch.Tensor):
        return spoiler(value) if value.ndim and value.is_floating_point() else None
    if isinstance(value, tuple) and value:  # the answers to several requests
        last = spoilt(value[-1], spoiler, pick)
        return None if last is None else (*value[:-1], last)
    parts = vars(value) if is_dataclass(value) else {}
    changes = [{name: new} for name, part in parts.items() if (new := spoilt(part, spoiler, pick)) is not None]
    return replace(value, **changes[pick % len(changes)]) if changes else None


def objective(t, w, y):
    return np.logaddexp(0, (1 - 2 * y) * t).mean() + ALPHA * abs(w).sum()


@cache
def problem(columns):
    x, y = classification(90, columns)
    peer = LogisticRegression(C=1 / (90 * ALPHA), l1_ratio=1, solver="saga", tol=1e-9, max_iter=10**5).fit(x, y)
    return x, y, objective(peer.decision_function(x), peer.coef_, y)


def solve(columns, workers, observer=None, **options):
    x, y, optimum = problem(columns)
    if options.get("split"):
        x, y = np.tile(x, (workers, 1)), np.tile(y, workers)  # so that every worker gets all the rows
    result = fit(x, y, workers, observer, loss="logistic", alpha=ALPHA, **options)
    return result.report, objective(predictions(result, x), result.model.coef, y) / optimum - 1


def faulty(patch, tamper):
    """`tamper(number, worker, reply)` gives the events that the master sees in place of a reply."""

    class Faulty(SimulatedTransport):
        count = 0

        def receive(self, timeout):
            events = []
            for worker, reply in super().receive(timeout):
                self.count += 1
                events += tamper(self.count, worker, reply)
            return events

    patch.setattr(launch, "SimulatedTransport", Faulty)


@settings(max_examples=50, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    faults=st.dictionaries(st.integers(1, 45), st.sampled_from(["dies", "another dies", *SPOILERS]), max_size=2),
    workers=st.integers(1, 4),
    way=st.sampled_from([(8, way) for way in WAYS] + [(230, {})]),
    seed=st.integers(0, 99),
)
def test_no_fault_changes_the_answer_or_enters_the_consensus(faults, workers, way, seed):
    def tamper(number, worker, reply):
        fault = faults.get(number)
        if fault == "dies":
            return [(worker, Lost("it was killed"))]
        if fault == "another dies":  # it may be idle
            return [(worker, reply), (random.Random(seed).randrange(workers), Lost("it was killed"))]
        if fault and isinstance(reply.answer, ITERATING):
            reply = spoilt(reply, SPOILERS[fault], seed) or reply
        return [(worker, reply)]

    def step(master, plain=Master.step):
        answered = plain(master)
        assert master.consensus.isfinite().all()
        return answered

    def made(updates, at, plain=Updates.made):
        assert at.x.isfinite().all()
        plain(updates, at)

    with pytest.MonkeyPatch.context() as patch:
        faulty(patch, tamper)
        patch.setattr(Updates, "made", made)
        patch.setattr(Master, "step", step)
        report, error = solve(way[0], workers, seed=seed, **way[1])
    assert report.status == "converged" and error <= report.gap + 1e-9
    assert sum(worker.rows for worker in report.workers) == 90 * (workers if way[1].get("split") else 1)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.parametrize("kind", [Sample, Symmetric | torch.Tensor], ids=["gradient", "Hessian"])
@pytest.mark.parametrize("which", [1, 2, 4])
def test_newtons_method_survives_a_spoilt_answer(spoiler, kind, which, monkeypatch):
    seen = []

    def tamper(number, worker, reply):
        answers = reply.answer if isinstance(reply.answer, tuple) else [reply.answer]
        seen.extend([reply] * any(isinstance(answer, kind) for answer in answers))
        is_due = len(seen) == which and seen[-1] is reply
        return [(worker, spoilt(reply, SPOILERS[spoiler], 0) if is_due else reply)]

    faulty(monkeypatch, tamper)
    report, error = solve(8, 3, method="newton")
    assert len(seen) > which
    assert report.status == "converged" and error <= report.gap + 1e-9


def test_the_others_go_on_while_a_worker_is_replaced(monkeypatch):
    order = []

    def tamper(number, worker, reply):
        order.append((worker, isinstance(reply.answer, Update)))
        return [(worker, Lost("it was killed") if order.count((0, True)) == 3 and order[-1] == (0, True) else reply)]

    faulty(monkeypatch, tamper)
    report, _ = solve(8, 3, admm={"rho": 0.05})
    replay = [at for at, event in enumerate(order) if event == (0, False) and (0, True) in order[:at]]
    assert sum(solved for _, solved in order[replay[0] : replay[-1]]) >= 4
    assert [worker.restarts for worker in report.workers] == [1, 0, 0]


def test_rows_that_keep_killing_their_worker_fail_the_run_with_the_cause(monkeypatch):
    class Deadly(SimulatedTransport):
        def send(self, worker, message):
            if worker == 1 and isinstance(message, Consensus | Evaluate):
                self._handlers[worker] = lambda _: [][0]
            super().send(worker, message)

    monkeypatch.setattr(launch, "SimulatedTransport", Deadly)
    report, _ = solve(8, 3)
    assert (
        report.status == "failed" and "Worker 1 was lost 4 times" in report.message and "IndexError" in report.message
    )


def test_a_worker_may_be_lost_at_any_step_between_two_folds(monkeypatch):
    x, y, _ = problem(8)
    options = {"loss": "logistic", "alpha": "cv", "folds": 2, "path_length": 2, "path_ratio": 0.3}
    clean = fit(x, y, 2, **options)
    steps = lose_worker_at(monkeypatch, Pose | Score)
    np.testing.assert_allclose(fit(x, y, 2, **options).selection.losses, clean.selection.losses)
    assert len(steps) == 7


def test_a_new_worker_must_read_the_rows_that_the_old_one_had(monkeypatch, tmp_path):
    file = tmp_path / "rows.csv"
    np.savetxt(file, np.c_[problem(8)[:2]], delimiter=",")

    def tamper(number, worker, reply):
        if number == 5:
            np.savetxt(file, np.c_[problem(8)[:2]][10:], delimiter=",")
        return [(worker, Lost("it was killed") if number == 5 else reply)]

    faulty(monkeypatch, tamper)
    with pytest.raises(RunError, match="data has changed"):
        train(Source(str(file), True), settings_for(2, loss="logistic"), Recorder())


class Stopping(Recorder):
    def __init__(self, after=np.inf, snapshot=None):
        super().__init__()
        self.after, self.snapshot = after, snapshot

    def resumed(self):
        return self.snapshot

    def interrupted(self):
        return len(self.certificates) >= self.after

    def ended(self, progress):
        self.snapshot = progress.snapshot()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(2, 4), st.integers(1, 4), st.integers(1, 4), st.sampled_from(WAYS[:3]), st.sampled_from(WAYS[:3]))
def test_a_snapshot_loses_nothing_whatever_the_workers_and_settings(after, workers, later, way, later_way):
    first = Stopping(after)
    stopped, _ = solve(8, workers, first, **way)
    second = Stopping(snapshot=first.snapshot)
    report, error = solve(8, later, second, **later_way)
    assert stopped.status == "interrupted" and report.status == "converged" and error <= 1e-4
    assert second.certificates[0]["loss/objective"] <= stopped.objective + 1e-12
    assert report.iterations == stopped.iterations + len(second.steps)


@pytest.mark.parametrize("options", [{"loss": "variance", "components": 2}, {"alpha": 0.0}, {"split": "features"}])
def test_a_finished_run_of_any_kind_resumes_at_its_answer(options):
    x, y, _ = problem(8)
    first = Stopping()
    before = fit(x, y, 1, first, **options)
    second = Stopping(snapshot=first.snapshot)
    after = fit(x, y, 1, second, **options)
    assert after.report.status == "converged"
    np.testing.assert_allclose(after.model.coef, before.model.coef, atol=2e-3)
    # Each component is a solve of its own, and a resumed solve is checked once, at its saved answer.
    objectives = [certificate["loss/objective"] for certificate in second.certificates]
    assert sum(objectives[: options.get("components", 1)]) == pytest.approx(before.report.objective)
