from functools import partial

import numpy as np
import pytest
import torch
from scipy import sparse

from tests.admm.harness import objective_of
from tests.problems import classification, regression
from torch_adadmm.solvers.closed_form import ClosedForm
from torch_adadmm.solvers.lbfgs import Lbfgs

exact_lbfgs = partial(Lbfgs, tol=0.0, max_steps=200)
RHO = torch.tensor(0.7, dtype=torch.float64)


def prepared(make, objective, start):
    solver = make(objective, start)
    solver.prepare(objective.curvature(start, solver.wants_matrix(), 0), RHO)
    return solver


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("columns", [5, 70])
@pytest.mark.parametrize(
    ("make", "loss"), [(ClosedForm, "squared"), (exact_lbfgs, "squared"), (exact_lbfgs, "logistic")]
)
def test_a_solve_meets_its_optimality_condition(make, loss, columns, container):
    x, y = regression(30, columns)
    objective = objective_of(container(x), np.sign(y - 2) if loss == "logistic" else y, loss, 1 / 30, intercept=True)
    start, *targets = torch.from_numpy(np.random.default_rng(0).normal(size=(5, columns + 1)))
    solver = prepared(make, objective, 30 * start)
    for dual, anchor in (targets[:2], targets[2:]):
        solver.solve(dual, anchor)
        value, gradient = objective.evaluate(solver.x.clone())
        assert (gradient + dual + RHO * (solver.x - anchor)).abs().max() < 1e-9
        assert float(solver.value) == pytest.approx(float(value), abs=1e-8)


def test_lbfgs_started_at_its_own_answer_returns_it():
    x, y = classification()
    objective, zeros = objective_of(x, 2 * y - 1, "logistic"), torch.zeros(8, dtype=torch.float64)
    first = prepared(exact_lbfgs, objective, zeros)
    first.solve(zeros, zeros)
    second = prepared(exact_lbfgs, objective, first.x)
    second.solve(zeros, zeros)
    torch.testing.assert_close(second.x, first.x, rtol=0, atol=1e-13)
    assert prepared(exact_lbfgs, objective, first.x).solve(-first.gradient, first.x) == 0
