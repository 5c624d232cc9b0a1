from dataclasses import replace

import numpy as np
import pytest

from benchmarks.paths import objectives, ours, row
from benchmarks.problems import zeroing_alpha
from benchmarks.studies.generated import dense_problem
from torch_adadmm.run.settings import AdmmSettings


def test_a_path_runs_from_the_zero_model_to_the_cold_fit():
    problem, admm = dense_problem(200, 5), AdmmSettings(tol=1e-8)
    alphas = zeroing_alpha(problem.x, problem.y, problem.loss) * np.array([1, 0.5, 0.1])
    path = ours(problem, alphas, admm, transport="simulated")
    cold = ours(problem, alphas[-1:], admm, transport="simulated")
    assert path.converged and np.abs(path.coefs[0]).max() < 1e-6 < np.abs(path.coefs[1]).max()
    expected = replace(problem, alpha=alphas[-1]).objective(cold.coefs, cold.intercepts)
    np.testing.assert_allclose(objectives(problem, alphas, path)[-1], expected, rtol=1e-7)


def test_a_problem_with_a_ridge_is_refused_and_not_timed_as_a_lasso(tmp_path):
    with pytest.raises(ValueError, match="--paths takes only"):
        row(replace(dense_problem(20, 2), l1_ratio=0.5), 1, 1, tmp_path / "log")
