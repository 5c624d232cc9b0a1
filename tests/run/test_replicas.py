"""Shards with several holders, on the simulator. The answer is checked against scikit-learn's or a clean run's."""

import heapq
import random
from statistics import median

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.devices import cases
from tests.devices.runs import on_two_gpus
from tests.fitting import Recorder, classification, fit, settings_for
from tests.run.test_recovery import WAYS, problem, solve
from torch_adadmm import InputError, Lasso
from torch_adadmm.data import Source
from torch_adadmm.problems.train import train
from torch_adadmm.run import launch
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.transport.base import Lost
from torch_adadmm.transport.local.simulated import SimulatedTransport

PAPER = {"admm": {"rho": 0.02, "tau": 2, "tol": 1e-3}}
PROBLEMS = [
    *("hinge", "wide softmax", "one against the rest", "dual ascent", "sparse pca", "cross-validation", "features"),
    *("local solves of hinge", "local solves on a working set", "diagonal metric", "algorithm 4"),
]
PAUSES = DelaySettings((0.02,), 0.1, 0.38)


def unruly(patch, seed, pauses=0.2, deaths=(), for_good=(), encoded=True):
    """Any message may take long. At the numbers in `deaths` a worker dies, and those `for_good` stay dead."""
    draws, codec = random.Random(seed), launch.link_options(settings_for()).codec

    def carried(message):
        return codec.decode(codec.encode(message)) if encoded else message

    class Unruly(SimulatedTransport):
        count = 0

        def send(self, worker, message):
            assert all(busy != worker for _, busy, _ in self._in_flight), "a worker has one message at a time"
            self.count += 1
            super().send(worker, carried(message))
            (at,) = (at for at, entry in enumerate(self._in_flight) if entry[1] == worker)
            time, _, reply = self._in_flight[at]
            assert not isinstance(reply, Lost), reply.reason
            dies = self.count in deaths or (worker in for_good and self.count > min(deaths))
            reply = Lost("it was killed") if dies else carried(reply)
            self._in_flight[at] = time + (draws.random() < pauses) * draws.expovariate(10), worker, reply
            heapq.heapify(self._in_flight)

        def replace(self, worker):
            return worker not in for_good and super().replace(worker)

    patch.setattr(launch, "SimulatedTransport", Unruly)


@settings(max_examples=40, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    deaths=st.sets(st.integers(1, 80), min_size=1, max_size=3),
    workers=st.integers(2, 5),
    replicas=st.integers(2, 3),
    for_good=st.sampled_from([(), (0,), (1,)]),
    way=st.sampled_from([(8, way) for way in (WAYS[0], PAPER, *WAYS[2:])] + [(230, {})]),
    seed=st.integers(0, 99),
)
def test_every_row_counts_once_whoever_is_late_or_lost(deaths, workers, replicas, for_good, way, seed):
    with pytest.MonkeyPatch.context() as patch:
        unruly(patch, seed, 0.2, deaths, for_good)
        report, error = solve(way[0], workers, seed=seed, replicas=min(replicas, workers), **way[1])
    assert report.status == "converged" and error <= report.gap + 1e-9
    assert report.objective / problem(way[0])[2] - 1 == pytest.approx(error, abs=1e-9)
    assert sum(worker.late for worker in report.workers) == sum(worker.stepped_in for worker in report.workers)
    assert {number for number, worker in enumerate(report.workers) if worker.lost} <= set(for_good)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_problem_goes_on_from_another_holders_answer(name, monkeypatch):
    clean = cases.solve(name, "dense-float64")
    unruly(monkeypatch, 0, 0.3, encoded=False)
    with on_two_gpus():
        found = cases.solve(name, "dense-float64", replicas=2)
    assert found.report.status == clean.report.status
    if clean.report.status == "converged":
        assert found.report.objective == pytest.approx(clean.report.objective, rel=2e-4)


@pytest.mark.parametrize("loss", ["squared", "hinge"])
def test_the_papers_iterates_do_not_depend_on_who_answers(loss, monkeypatch):
    x, y = classification()
    options = {"loss": loss, "alpha": 0.02, "admm": {"rho": 0.1, "tau": 1, "max_iter": 30}}
    options["solver"] = type(settings_for().solver)(tol=1e-9, max_steps=500)
    clean = fit(x, y, 4, **options)
    unruly(monkeypatch, 0, 0.3)
    found = fit(x, y, 4, replicas=2, **options)
    assert sum(worker.stepped_in for worker in found.report.workers) > 10
    np.testing.assert_allclose(found.model.coef, clean.model.coef, atol=1e-6 if loss == "squared" else 1e-3)


def test_each_further_holder_makes_pauses_cost_less():
    def seconds(**options):
        return median(solve(8, 8, delay=PAUSES, seed=seed, **options)[0].solve_seconds for seed in range(9))

    assert seconds(replicas=3) < seconds(replicas=2) < seconds(admm={"tau": 1}) / 1.5


def test_even_workers_do_no_work_twice():
    report, _ = solve(8, 8, delay=DelaySettings((0.02,)), replicas=2)
    plain, _ = solve(8, 8, delay=DelaySettings((0.02,)))
    assert [worker.stepped_in for worker in report.workers] == [0] * 8
    assert report.solve_seconds == pytest.approx(plain.solve_seconds, rel=0.02)


def test_a_worker_that_is_slow_for_good_loses_its_shard():
    observer, slow = Recorder(), DelaySettings((0.2, 0.02, 0.02, 0.02))
    report, _ = solve(8, 4, observer, delay=slow, replicas=2, admm={"rho": 0.05, "tau": 1})
    assert report.workers[0].updates == 0 and report.workers[1].updates == 2 * report.workers[2].updates
    assert report.solve_seconds < 0.047 * report.iterations  # two passes a round, and no wait for the slow one
    assert observer.steps[-1]["late/worker_0"] == observer.steps[-1]["stepped_in/worker_1_for_0"] > 10


def test_the_run_ends_with_the_cause_when_a_shard_has_no_holder_left(monkeypatch):
    unruly(monkeypatch, 0, 0, {30}, (0, 1))
    report, _ = solve(8, 4, replicas=2)
    assert report.status == "failed" and "it was killed. It was the last holder" in report.message


def test_each_report_is_of_its_own_worker_whoever_loaded_first(monkeypatch):
    for seed in range(4):
        unruly(monkeypatch, seed, 0.5)
        report, _ = solve(8, 4, replicas=2)
        assert [(one.rank, one.rows) for one in report.workers] == [(1, 22), (2, 23), (3, 22), (4, 23)]


@pytest.mark.parametrize("transport", ["simulated", "threads"])
def test_holders_in_one_process_share_nothing(tmp_path, transport):
    np.savetxt(tmp_path / "rows.csv", np.c_[problem(8)[:2]], delimiter=",")
    chosen = settings_for(4, loss="logistic", replicas=2, transport=transport)
    report = train(Source(str(tmp_path / "rows.csv"), True), chosen, Recorder()).report
    assert report.status == "converged" and not any(worker.restarts or worker.lost for worker in report.workers)


def test_a_second_holder_must_find_the_same_rows(monkeypatch, tmp_path):
    file = tmp_path / "rows.csv"
    np.savetxt(file, np.c_[problem(8)[:2]], delimiter=",")

    class Changing(SimulatedTransport):
        def receive(self, timeout):
            np.savetxt(file, np.c_[problem(8)[:2]][10:], delimiter=",")
            return super().receive(timeout)

    monkeypatch.setattr(launch, "SimulatedTransport", Changing)
    with pytest.raises(InputError, match=r"reads the rows of shard . too, so its node needs the same files"):
        train(Source(str(file), True), settings_for(2, loss="logistic", replicas=2), Recorder())


@pytest.mark.parametrize("transport", ["threads", "processes"])
def test_an_estimator_takes_replicas(transport):
    x, y = classification()
    found = Lasso(0.01, replicas=2, tol=1e-10, transport=transport).fit(x, y)
    np.testing.assert_allclose(found.coef_, Lasso(0.01, tol=1e-10).fit(x, y).coef_, atol=1e-5)
    with pytest.raises(InputError, match=r"^replicas=3 needs as many workers, and there are 2"):
        Lasso(replicas=3, workers=2).fit(x, y)


@pytest.mark.parametrize("seed", [10, 15, 18, 30])  # with these pauses, the first answer comes after the second
def test_a_slow_holders_first_reading_is_not_held_against_the_second(tmp_path, monkeypatch, seed):
    for worker, rows in enumerate(["1,1\n1,2\n", "u,3\nv,4\n" * 3, "u,5\n"]):
        (tmp_path / f"part{worker}").write_text("c,y\n" + rows)
    unruly(monkeypatch, seed, pauses=0.4)
    result = train(Source(str(tmp_path / "part%d"), False), settings_for(workers=3, replicas=2), Recorder())
    assert list(result.model.feature_names) == ["c=1", "c=u", "c=v"]
