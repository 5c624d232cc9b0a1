from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fitting import Recorder, fit, regression, split
from tests.methods.admm.harness import l1_penalty, objective_of, random_wishes, trace
from torch_adadmm.methods.admm.figures import lagrangian
from torch_adadmm.methods.barrier import PartialBarrier
from torch_adadmm.run.settings import DelaySettings

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def transcription(shards, alpha, rho, gamma, arrivals):
    """Algorithm 2 in plain numpy, for fᵢ = ‖Aᵢx − bᵢ‖²/(2m). Yields x₀."""
    count, size, rows = len(shards), shards[0][0].shape[1], sum(len(b) for _, b in shards)
    x0, x, lam, heard = np.zeros(size), *np.zeros((3, count, size))
    for arrived in arrivals:
        for i in arrived:
            a, b = shards[i]
            x[i] = np.linalg.solve(a.T @ a / rows + rho * np.eye(size), a.T @ b / rows - lam[i] + rho * heard[i])
            lam[i] += rho * (x[i] - heard[i])
        v = (rho * x.sum(0) + lam.sum(0) + gamma * x0) / (count * rho + gamma)
        x0 = np.sign(v) * np.maximum(np.abs(v) - alpha / (count * rho + gamma), 0)
        heard[list(arrived)] = x0
        yield x0


@quick
@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 6), st.sampled_from([0, 0.7]), st.sampled_from([6, 40]))
def test_iterates_match_the_transcription_on_any_schedule(seed, workers, tau, gamma, columns):
    shards = [(rows.features, rows.target) for rows in split(*regression(60, columns, seed), workers)]
    objectives = [objective_of(a, b, weight=1 / 60) for a, b in shards]
    steps = trace(objectives, l1_penalty(columns, 0.1), 0.8, gamma, tau, random_wishes(workers, 30, seed))
    ours, arrivals = zip(*((master.consensus, arrived) for master, arrived in islice(steps, 1, None)), strict=True)
    np.testing.assert_allclose(np.stack(ours), list(transcription(shards, 0.1, 0.8, gamma, arrivals)), 0, 1e-10)


@pytest.mark.parametrize("transport", ["simulated", "threads"])
def test_a_whole_run_with_a_numeric_rho_adds_nothing_to_the_paper(transport):
    x, y = regression()
    recorder = Recorder()
    admm = {"rho": 0.8, "gamma": 0.3, "tau": 1, "max_iter": 12, "tol": 0}
    result = fit(x, y, alpha=0.1, fit_intercept=False, admm=admm, transport=transport, observer=recorder)
    shards = [(rows.features, rows.target) for rows in split(x, y, 3)]
    *_, last = transcription(shards, 0.1, 0.8, 0.3, [range(3)] * 12)
    np.testing.assert_allclose(result.model.coef, last, 0, 1e-10)
    assert recorder.resolved.items() >= {"metric": "identity", "relaxation": 1, "grace": 0, "min_arrivals": 1}.items()


def test_the_lagrangian_is_the_papers():
    shards = split(*regression(), 3)
    objectives = [objective_of(rows.features, rows.target) for rows in shards]
    *_, (master, _) = trace(objectives, l1_penalty(8, 0.1), 5.0, 0, 3, random_wishes(3, 4, 0))
    z, expected = master.consensus.numpy(), 0.1 * float(master.consensus.abs().sum())
    for rows, x, lam in zip(shards, master.locals.numpy(), master.duals.numpy(), strict=True):
        expected += np.sum((rows.features @ x - rows.target) ** 2) / 2 + lam @ (x - z) + 2.5 * (x - z) @ (x - z)
    assert lagrangian(master) == pytest.approx(expected, rel=1e-12)


@given(st.lists(st.integers(0, 5), min_size=1, max_size=6), st.integers(1, 6), st.integers(1, 6), st.data())
@settings(derandomize=True, database=None, deadline=None)
def test_the_barrier_opens_exactly_when_the_paper_says(delays, least, tau, data):
    arrived = data.draw(st.sets(st.integers(0, len(delays) - 1)))
    stale = any(delay >= tau - 1 for worker, delay in enumerate(delays) if worker not in arrived)
    assert PartialBarrier(least, tau, delays).is_open(arrived) == (len(arrived) >= least and not stale)


@quick
@given(st.lists(st.sampled_from([0, 0.002, 0.05]), min_size=2, max_size=5), st.integers(1, 7), st.data())
def test_every_update_of_a_run_keeps_the_barriers_rules(seconds, tau, data):
    least, recorder = data.draw(st.integers(1, len(seconds))), Recorder()
    admm = {"rho": 1.0, "tau": tau, "min_arrivals": least, "max_iter": 25, "tol": 0}
    delay = DelaySettings(tuple(seconds), 0.2, 0.03)
    report = fit(*regression(), len(seconds), recorder, admm=admm, delay=delay).report
    assert len(recorder.steps) == 25
    assert min(step["async/arrived"] for step in recorder.steps) >= least
    assert max(step["async/max_delay"] for step in recorder.steps) == report.max_delay <= tau - 1
    # Each worker is in every window of τ updates, and works only when it was answered.
    assert all(25 // tau <= worker.updates <= 26 for worker in report.workers)
