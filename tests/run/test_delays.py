"""The model of a cluster, on the simulator's clock."""

from statistics import pstdev

import numpy as np
import pytest

from tests.fitting import classification, fit
from torch_adadmm import InputError
from torch_adadmm.run.settings import DelaySettings, SolverSettings
from torch_adadmm.run.worker.delays import Delays, payload_bytes
from torch_adadmm.transport.local.simulated import SimulatedTransport, VirtualClock


def seconds(workers=2, rows=4000, method="newton", seed=0, **delay):
    x, y = classification(rows, 40)
    return fit(x, y, workers, method=method, loss="logistic", delay=DelaySettings(**delay), seed=seed).report


@pytest.fixture
def traffic(monkeypatch):
    """Worker 0's requests and replies."""
    seen, send = [], SimulatedTransport.send

    def noting(transport, worker, message):
        send(transport, worker, message)
        seen.extend((message, reply.answer) for _, who, reply in transport._in_flight if who == worker == 0)

    monkeypatch.setattr(SimulatedTransport, "send", noting)
    return seen


def test_every_request_of_newtons_method_pays_the_latency_and_for_its_bytes(traffic):
    plain = seconds().solve_seconds
    requests = traffic[1:]  # the clock starts once the rows are loaded
    assert len({type(each) for request, _ in requests for each in getattr(request, "requests", [request])}) >= 5
    assert seconds(latency=(0.5,)).solve_seconds == pytest.approx(plain + 0.5 * len(requests), rel=1e-3)
    assert seconds(bandwidth=(1e3,)).solve_seconds == pytest.approx(plain + payload_bytes(requests) / 1e3, rel=1e-3)


def test_slowness_multiplies_all_of_a_workers_time_and_the_last_value_stands_for_the_rest():
    plain, slow = (seconds(4, slowness=factors).workers for factors in [(1.0,), (1.0, 3.0)])
    ratios = [after.busy_seconds / before.busy_seconds for before, after in zip(plain, slow, strict=True)]
    assert ratios == pytest.approx([1, 3, 3, 3])
    assert seconds(2, slowness=(1.0, 1.0, 50.0)).solve_seconds == seconds(2).solve_seconds


def test_jitter_is_a_lognormal_factor_and_a_seed_fixes_it():
    clock, logs = VirtualClock(), []
    delays = Delays(DelaySettings(jitter=(0.7,)), 0, 0, clock)
    for _ in range(2000):
        clock.time = 1.0
        delays.compute(1.0, False)
        logs.append(np.log(clock.now()))
    assert np.mean(logs) == pytest.approx(0, abs=0.05) and pstdev(logs) == pytest.approx(0.7, rel=0.05)
    first, again, other = (seconds(4, method="admm", jitter=(1.0,), seed=seed) for seed in (1, 1, 2))
    assert (first.solve_seconds, first.objective) == (again.solve_seconds, again.objective)
    assert first.solve_seconds != other.solve_seconds


def test_a_pause_multiplies_the_time_of_any_request():
    plain, paused = (seconds(pause_probability=1.0, pause_factor=factor).workers[0] for factor in (1.0, 7.0))
    assert paused.busy_seconds == pytest.approx(7 * plain.busy_seconds)


def test_the_clock_charges_admm_for_its_rows_and_for_the_steps_of_its_local_solves():
    def busy(rows, tol):
        admm, solver = {"rho": 0.01, "tau": 1, "max_iter": 4}, SolverSettings(tol=tol)
        return fit(*classification(rows, 40), 2, loss="logistic", admm=admm, solver=solver).report.workers[0]

    rough, exact, large = busy(20_000, 0.5), busy(20_000, 1e-6), busy(80_000, 0.5)
    assert exact.inner_steps > 2 * rough.inner_steps and exact.busy_seconds > 1.3 * rough.busy_seconds
    assert 2.5 < large.busy_seconds / rough.busy_seconds < 5


def test_real_workers_wait_out_the_latency_and_cannot_be_made_quicker():
    options = {"method": "newton", "loss": "logistic", "transport": "threads"}
    report = fit(*classification(), 2, delay=DelaySettings(latency=(0.02,), jitter=(0.01,)), **options).report
    assert report.status == "converged" and report.solve_seconds > 0.019 * report.rounds
    with pytest.raises(InputError, match="needs transport=simulated"):
        fit(*classification(), 2, delay=DelaySettings(slowness=(0.5,)), **options)


@pytest.mark.parametrize(
    "wrong",
    [{"latency": (-1,)}, {"bandwidth": (0,)}, {"slowness": ()}, {"jitter": ("a",)}, {"pause_factor": 0.5}],
    ids=str,
)
def test_a_delay_that_makes_no_sense_is_refused_by_its_key(wrong):
    with pytest.raises(InputError, match=f"delay.{next(iter(wrong))}"):
        DelaySettings(**wrong)
