from functools import partial

import numpy as np
import pytest
import torch
from scipy import sparse

from tests.fitting import classification, regression
from tests.methods.admm.harness import objective_of
from torch_adadmm.curvature.metrics.curvature import Dense
from torch_adadmm.curvature.metrics.diagonal import Diagonal
from torch_adadmm.curvature.metrics.identity import Scalar
from torch_adadmm.local_solvers.base import LocalSolution
from torch_adadmm.local_solvers.closed_form import ClosedForm
from torch_adadmm.local_solvers.lbfgs import Lbfgs

exact_lbfgs = partial(Lbfgs, tol=0.0, max_steps=200)
RHO = torch.tensor(0.7, dtype=torch.float64)


def prepared(make, objective, start):
    """A solver, and what it starts from."""
    solver = make(objective)
    solver.prepare((Dense if solver.wants_matrix(Scalar) else Diagonal).fit(objective.curvature(start, 0)), Scalar(RHO))
    return solver, LocalSolution(start, *objective.evaluate(start), start)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("columns", [5, 70])
@pytest.mark.parametrize(
    ("make", "loss"), [(ClosedForm, "squared"), (exact_lbfgs, "squared"), (exact_lbfgs, "logistic")]
)
def test_a_solve_meets_its_optimality_condition(make, loss, columns, container):
    x, y = regression(30, columns)
    objective = objective_of(container(x), np.sign(y - 2) if loss == "logistic" else y, loss, 1 / 30, intercept=True)
    start, *targets = torch.from_numpy(np.random.default_rng(0).normal(size=(5, columns + 1)))
    solver, found = prepared(make, objective, 30 * start)
    for dual, anchor in (targets[:2], targets[2:]):
        found = solver.solve(found, dual, anchor)
        value, gradient = objective.evaluate(found.point.clone())
        assert (gradient + dual + RHO * (found.point - anchor)).abs().max() < 1e-9
        assert float(found.value) == pytest.approx(float(value), abs=1e-8)


def test_lbfgs_started_at_its_own_answer_returns_it():
    x, y = classification()
    objective, zeros = objective_of(x, 2 * y - 1, "logistic"), torch.zeros(8, dtype=torch.float64)

    def solved(start, dual, anchor):
        solver, begun = prepared(exact_lbfgs, objective, start)
        return solver.solve(begun, dual, anchor)

    first = solved(zeros, zeros, zeros)
    torch.testing.assert_close(solved(first.point, zeros, zeros).point, first.point, rtol=0, atol=1e-13)
    assert solved(first.point, -first.gradient, first.point).steps == 0
