"""The awkward shapes, at small sizes."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import generators
from benchmarks.compare import fingerprint
from benchmarks.exchange import read_problem, write_problem
from benchmarks.problems import AWKWARD, Problem, awkward
from benchmarks.solvers import FAVOURITES, SOLVERS

SIZES = {
    "sorted_svm": {"rows": 80, "columns": 150},
    "sorted_hinge": {"rows": 80, "columns": 150},
    "common_factor": {"rows": 200, "columns": 10},
    "l1_hinge": {"rows": 200, "columns": 6},
    "l1_quantile": {"rows": 90, "columns": 16},
    "many_groups": {"rows": 40, "columns": 23},
    "small_classes": {"classes": 4, "columns": 3},
    "outlier_products": {"rows": 200, "measures": 2},
}


def small(name):
    return awkward(name, **SIZES[name])


@pytest.mark.parametrize(
    ("name", "peer", "setting"),
    [
        ("sorted_svm", "liblinear", {"dual": True}),
        ("sorted_hinge", "liblinear", {"dual": True}),
        ("common_factor", "liblinear", {"dual": False, "intercept_scaling": 100}),
        ("l1_hinge", "highs", {"method": "highs-ipm"}),
        ("l1_hinge", "highs", {"method": "highs-ds"}),
        ("l1_quantile", "highs", {"method": "highs-ipm"}),
        ("small_classes", "l-bfgs-b", {"threads": 1}),
        ("small_classes", "saga", {}),
        ("outlier_products", "scikit-learn", {"precompute": True, "selection": "cyclic"}),
    ],
)
def test_ours_and_a_peer_minimise_the_objective_that_judges_them(name, peer, setting):
    problem = small(name)

    def objective(share):
        fit = SOLVERS[peer].adapter(replace(problem, alpha=share * problem.alpha))
        return problem.objective(*fit(1e-7, **setting))

    assert objective(1) < min(objective(0.1), objective(10))
    assert problem.objective(*SOLVERS["ours"].adapter(problem)(1e-6)) == pytest.approx(objective(1), rel=1e-5)


def test_ours_minimises_the_group_lasso_that_judges_it():
    problem = small("many_groups")

    def objective(share):
        return problem.objective(*SOLVERS["ours"].adapter(replace(problem, alpha=share * problem.alpha))(1e-9))

    assert objective(1) < min(objective(0.9), objective(1.1))


def test_a_group_is_weighted_by_the_root_of_its_size_and_the_last_may_be_short():
    problem = Problem("groups", np.eye(5), np.zeros(5), "squared", 1, group_size=4)
    assert problem.penalty(np.array([3, 0, -4, 0, -7])) == pytest.approx(2 * 5 + 7)


def test_groups_reach_the_peers_and_only_those_that_know_them(tmp_path):
    write_problem(small("many_groups"), tmp_path)
    problem = read_problem(tmp_path)
    assert {name for name, solver in SOLVERS.items() if solver.settings(problem)} == {"ours", "adelie", "skglm"}
    assert fingerprint(problem) != fingerprint(replace(problem, group_size=1))


@pytest.mark.parametrize("name", AWKWARD)
def test_a_shape_is_always_the_same_and_its_favourite_takes_it(name):
    favourite = FAVOURITES[name]
    assert favourite.setting in SOLVERS[favourite.solver].settings(small(name))
    assert fingerprint(small(name)) == fingerprint(small(name))


def test_the_corpus_is_sorted_by_label_and_its_rows_have_unit_length():
    x, y = generators.sorted_corpus(rows=50, columns=200)
    assert np.count_nonzero(np.diff(y)) == 1
    np.testing.assert_allclose(x.power(2).sum(1), 1)
