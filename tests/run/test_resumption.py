"""Runs that are stopped at seeded moments and resumed through the checkpoint's file, often with other workers."""

from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso
from sklearn.svm import SVC

from tests.fitting import classification, elastic_net, fit, regression
from torch_adadmm.errors import Interrupted
from torch_adadmm.outputs.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from torch_adadmm.outputs.identity import Identity
from torch_adadmm.problems.folds.folds import deal_folds
from torch_adadmm.run.checkpoint_state import ITERATIONS, Proof
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.run.state_collector import CheckpointObserver

TOL = 1e-5


class Attempt(CheckpointObserver):
    """It is interrupted after some updates, or once it has finished some folds."""

    def __init__(self, start=None, steps=np.inf, folds=np.inf):
        self.start, self.last, self.steps, self.solves = start, start, 0, 0
        self._steps, self._folds = steps, folds

    def resumed(self):
        return self.start

    def started(self, resolved, workers):
        self.iteration = resolved["iteration"]

    def stepped(self, progress):
        self.steps += 1

    def waiting(self, progress):
        self.last = progress.snapshot()

    def ended(self, progress):
        self.last, self.solves = progress.snapshot(), self.solves + 1

    def keep(self, snapshot):
        self.last, self._folds = snapshot, self._folds - 1

    def interrupted(self):
        return self.steps >= self._steps or self._folds <= 0


@pytest.fixture
def stop(tmp_path):
    def stopped(x, y, workers, attempt, **options):
        with suppress(Interrupted):  # a run of several solves has no model to return
            fit(x, y, workers, attempt, **options)
        write_checkpoint(tmp_path / "state.npz", Checkpoint(Identity({}, {}), attempt.last))
        return read_checkpoint(tmp_path / "state.npz").snapshot

    return stopped


def documents(rows=500, columns=2300):
    rng = np.random.default_rng(0)
    x = sparse.csr_array(rng.exponential(size=(rows, columns)) * (rng.random((rows, columns)) < 0.01) / 6)
    score = x @ rng.normal(size=columns)
    return x, (score > np.quantile(score, 0.6)) * 1.0


def hinge_objective(x, y, w, intercept, alpha):
    return np.maximum(0, 1 - (2 * y - 1) * (x @ w + intercept)).mean() + elastic_net(w, alpha, 0.0)


def libsvm(x, y, alpha):
    gram = x @ x.T
    peer = SVC(C=1 / (alpha * len(y)), kernel="precomputed", tol=1e-5).fit(sparse.csr_array(gram).toarray(), y)
    return hinge_objective(x, y, x[peer.support_].T @ peer.dual_coef_[0], peer.intercept_[0], alpha)


@cache
def hinge(iteration):
    """The data, the options, the optimum, and the updates of a run that is left alone."""
    x, y = documents() if iteration == "dual_ascent" else classification(300, 10)
    options = {"loss": "hinge", "l1_ratio": 0.0, "alpha": 1e-3 if iteration == "dual_ascent" else 1e-2}
    options |= {"admm": {"tol": TOL}} | ({"method": "admm"} if iteration == "local_solves" else {})
    fit(x, y, 3, whole := Attempt(), **options)
    assert whole.iteration == iteration
    return x, y, options, libsvm(x, y, options["alpha"]), whole.steps


def check(result, x, y, optimum):
    error = hinge_objective(x, y, result.model.coef, result.model.intercept, result.alpha) / optimum - 1
    assert result.report.status == "converged"
    assert -1e-4 < error <= result.report.gap + 1e-9 <= TOL + 1e-9


@pytest.mark.parametrize("iteration", ITERATIONS)
@pytest.mark.parametrize(("seed", "workers", "replicas"), [(1, 2, 1), (2, 4, 2)])
def test_a_hinge_goes_on_where_it_stopped_with_other_workers_and_row_order(stop, iteration, seed, workers, replicas):
    x, y, options, optimum, steps = hinge(iteration)
    if replicas > 1:
        options = options | {"replicas": replicas, "delay": DelaySettings(pause_probability=0.1, pause_seconds=0.1)}
    rng = np.random.default_rng(seed)
    snapshot = stop(x, y, 3, Attempt(steps=int(rng.uniform(0.7, 0.9) * steps)), **options)
    order = rng.permutation(len(y))
    schedules = range(3 if replicas > 1 else 1)  # the pauses move a run's rounds by a third
    kept, bare = (
        [fit(x[order], y[order], workers, Attempt(start), seed=schedule, **options) for schedule in schedules]
        for start in (snapshot, replace(snapshot, state=None))
    )
    check(kept[0], x, y, optimum)
    assert sum(run.report.rounds for run in kept) < 0.65 * sum(run.report.rounds for run in bare)


@pytest.mark.parametrize("iteration", ITERATIONS)
def test_wrong_multipliers_and_another_problems_bound_cost_only_time(stop, iteration):
    x, y, options, optimum, steps = hinge(iteration)
    snapshot = stop(x, y, 3, Attempt(steps=steps // 3), **options)
    noise = np.random.default_rng(0).random(len(y), np.float32)
    underway, proofs = replace(snapshot.state.underway, multipliers=noise), {0: Proof(9.0, 9.0)}
    spoilt = replace(snapshot, state=replace(snapshot.state, underway=underway, proofs=proofs))
    check(fit(x, y, 2, Attempt(spoilt), **options), x, y, optimum)


@pytest.mark.parametrize(("first", "second"), [ITERATIONS[1:], ITERATIONS[:0:-1]])
def test_a_hinge_may_go_on_by_another_iteration(stop, first, second):
    x, y, options, optimum, steps = hinge(first)
    snapshot = stop(x, y, 3, Attempt(steps=steps // 2), **options)
    check(fit(x, y, 2, Attempt(snapshot), **hinge(second)[2]), x, y, optimum)


@pytest.mark.parametrize("iteration", ITERATIONS)
def test_keeping_changes_neither_the_result_nor_the_time_of_a_run_with_a_slow_worker(iteration):
    x, y, options, *_ = hinge(iteration)
    options = options | {"delay": DelaySettings((0.0, 0.0, 0.01)), "admm": {"max_iter": 30}}
    kept, plain = fit(x, y, 3, attempt := Attempt(), **options), fit(x, y, 3, **options)
    assert attempt.last.state.underway.iteration == iteration
    assert np.array_equal(kept.model.coef, plain.model.coef)
    assert kept.report.solve_seconds == plain.report.solve_seconds


@pytest.mark.parametrize("iteration", ITERATIONS)
def test_the_finished_classes_of_one_against_the_rest_are_not_solved_again(stop, iteration):
    x, y, options, *_ = hinge(iteration)
    x, y = x[:150], y[:150] + (np.arange(150) % 4 == 0) * y[:150]
    fit(x, y, 3, whole := Attempt(), **options)
    snapshot = stop(x, y, 3, Attempt(steps=whole.steps - 5), **options)
    result = fit(x, y, 2, resumed := Attempt(snapshot), **options)
    assert snapshot.state.underway.solve == 2 and resumed.steps < whole.steps / 4
    for k, (w, intercept) in enumerate(zip(result.model.coef, result.model.intercept, strict=True)):
        optimum = libsvm(x, y == k, result.alpha)
        assert hinge_objective(x, y == k, w, intercept, result.alpha) == pytest.approx(optimum, rel=2e-4)


LASSO = {"alpha": "cv", "folds": 4, "path_length": 6, "path_ratio": 0.01, "admm": {"tol": 1e-10}}


def repeated_rows():
    x, y = regression(60)
    return np.vstack([x, x[:30]]), np.concatenate([y, y[:30]])


def lasso_losses(x, y, alphas, workers, seed=0):
    parts = enumerate(np.split(y, workers))
    losses = []
    for train in np.hstack([deal_folds(part, LASSO["folds"], False, seed, worker) for worker, part in parts]):
        models = (Lasso(alpha, tol=1e-12, max_iter=10**5).fit(x[train], y[train]) for alpha in alphas)
        losses.append([np.mean((model.predict(x[~train]) - y[~train]) ** 2) / 2 for model in models])
    return np.array(losses)


@pytest.mark.parametrize(("finished", "workers", "seed"), [(1, 3, 0), (2, 2, 0), (3, 5, 7), (4, 1, 0)])
def test_finished_folds_are_kept_and_the_others_are_dealt_as_they_were(stop, finished, workers, seed):
    x, y = repeated_rows()
    fit(x, y, 3, whole := Attempt(), **LASSO)
    snapshot = stop(x, y, 3, Attempt(folds=finished), **LASSO)
    order = np.random.default_rng(finished).permutation(len(y))
    result = fit(x[order], y[order], workers, resumed := Attempt(snapshot), seed=seed, **LASSO)
    assert result.selection.losses == pytest.approx(lasso_losses(x, y, result.selection.alphas, 3), rel=1e-4)
    assert resumed.solves == LASSO["path_length"] + (LASSO["folds"] - finished) * whole.solves // (LASSO["folds"] + 1)


def test_the_first_dealing_outlasts_two_resumes(stop):
    x, y = repeated_rows()
    snapshot = stop(x, y, 2, Attempt(stop(x, y, 3, Attempt(folds=1), **LASSO), folds=1), **LASSO)
    selection = fit(x, y, 5, Attempt(snapshot), **LASSO).selection
    assert selection.losses == pytest.approx(lasso_losses(x, y, selection.alphas, 3), rel=1e-4)


def test_a_checkpoint_may_fall_due_while_a_batch_of_alphas_waits_for_a_slow_worker():
    result = fit(*repeated_rows(), 2, Attempt(), delay=DelaySettings((0.0, 0.5)), **LASSO)
    assert result.report.status == "converged"


def test_folds_of_other_rows_are_dropped(stop, caplog):
    x, y = repeated_rows()
    snapshot = stop(x, y, 3, Attempt(folds=2), **LASSO)
    y[5] += 1
    selection = fit(x, y, 2, Attempt(snapshot), **LASSO).selection
    assert selection.losses == pytest.approx(lasso_losses(x, y, selection.alphas, 2), rel=1e-4)
    assert "only its points are used" in caplog.text


def test_a_fold_that_was_solved_more_loosely_is_solved_again(stop):
    x, y = repeated_rows()
    snapshot = stop(x, y, 3, Attempt(folds=2), **LASSO | {"admm": {"tol": 0.3}, "method": "admm"})
    selection = fit(x, y, 2, Attempt(snapshot), **LASSO).selection
    assert selection.losses == pytest.approx(lasso_losses(x, y, selection.alphas, 3), rel=1e-4)


def test_a_hinges_paths_over_three_classes_go_on_in_the_middle_of_a_fold(stop):
    x, y = classification(90, 4)
    y = y + (x[:, 0] > np.median(x[y == 1, 0])) * y
    options = {"loss": "hinge", "l1_ratio": 0.0, "alpha": "cv", "folds": 2, "path_length": 2, "path_ratio": 0.05}
    expected = fit(x, y, 3, whole := Attempt(), **options)
    snapshot = stop(x, y, 3, Attempt(steps=int(0.8 * whole.steps)), **options)
    result = fit(x, y, 2, resumed := Attempt(snapshot), **options)
    assert result.selection.losses == pytest.approx(expected.selection.losses, rel=0.02)
    assert result.report.objective == pytest.approx(expected.report.objective, rel=2e-4)
    assert resumed.steps < 0.35 * whole.steps
