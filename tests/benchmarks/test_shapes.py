"""The large shapes, at small sizes."""

import bz2
from dataclasses import replace

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from benchmarks import generators
from benchmarks.exchange import read_problem, write_problem
from benchmarks.problems import LARGE, SHAPES, large
from benchmarks.solvers import FAVOURITES, SOLVERS

SIZES = {
    "digit_softmax": {"rows": 60, "columns": 70, "classes": 3},
    "embedding_softmax": {"rows": 90, "columns": 8, "classes": 3},
    "click_ridge": {"rows": 300, "columns": 30},
    "click_l1": {"rows": 300, "columns": 30},
    "dense_enet": {"rows": 40, "columns": 20},
    "interactions": {"rows": 300, "columns": 60},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a small stand-in for news20."""
    folder, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    with bz2.open(folder / "news20.bz2", "wb") as file:
        dump_svmlight_file(rng.poisson(0.7, (90, 12)), 1 + np.arange(90) % 3, file)
    return folder


@pytest.mark.parametrize("name", [name for name in LARGE if name != "interactions"])
def test_ours_and_a_peer_minimise_the_objective_that_judges_them(name, folder, tmp_path):
    write_problem(large(name, folder, **SIZES.get(name, {})), tmp_path)
    problem = read_problem(tmp_path)
    peer = next(SOLVERS[each] for each in ("newton-cg", "liblinear", "scikit-learn") if SOLVERS[each].settings(problem))

    def objective(share):
        fit = peer.adapter(replace(problem, alpha=share * problem.alpha))
        return problem.objective(*fit(1e-7, **peer.settings(problem)[0]))

    assert objective(1) < min(objective(0.8), objective(1.25))
    assert problem.objective(*SOLVERS["ours"].adapter(problem)(1e-6)) == pytest.approx(objective(1), rel=1e-5)


@pytest.mark.parametrize("name", LARGE)
def test_a_favourite_has_a_setting_of_its_solver(name, folder):
    favourite = FAVOURITES[name]
    assert favourite.setting in SOLVERS[favourite.solver].settings(large(name, folder, **SIZES.get(name, {})))
    assert set(FAVOURITES) <= set(SHAPES)


@pytest.mark.parametrize(
    "generator",
    [generators.embeddings, generators.click_log, generators.correlated_regression, generators.table_products],
)
@pytest.mark.parametrize(("rows", "columns"), [(2000, 200), (1000, 400)])
def test_a_generator_gives_about_the_size_asked_for_and_always_the_same_data(generator, rows, columns):
    (x, y), (again, same) = generator(rows, columns), generator(rows, columns)
    assert x.shape == (rows, pytest.approx(columns, rel=0.15))
    assert abs(x - again).max() == 0 and np.array_equal(y, same)


def test_no_class_of_the_embeddings_is_empty():
    assert set(generators.embeddings(rows=50, columns=4, classes=50)[1]) == set(range(50))


def test_a_click_has_one_level_of_each_field_and_an_advert_has_one_campaign():
    x, _ = generators.click_log(rows=2000, columns=5000)
    levels = x.indices.reshape(2000, 9)
    assert (levels.max(0)[:-1] < levels.min(0)[1:]).all()
    assert len(np.unique(levels[:, [5, 8]], axis=0)) == len(np.unique(levels[:, 5])) > len(np.unique(levels[:, 8]))


def test_the_text_shapes_refuse_a_size(folder):
    with pytest.raises(ValueError, match="one size only"):
        large("text_svm", folder, rows=10)
