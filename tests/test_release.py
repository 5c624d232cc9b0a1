"""What users stored with each release, in a folder named for its model format. Never write these samples anew."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from torch_adadmm import load_model
from torch_adadmm.cli.train import main
from torch_adadmm.outputs.record import read_record

FIRST, SECOND = (Path(__file__).parent / "outputs" / name for name in ("version_1", "version_3"))
FIRST_ESTIMATORS = "Lasso ElasticNet LassoCV LinearSVC LogisticRegression LogisticRegressionCV SparsePCA"
ESTIMATORS = {
    FIRST: FIRST_ESTIMATORS,
    SECOND: f"{FIRST_ESTIMATORS} Ridge ElasticNetCV SparseRegressor SparseClassifier",
}

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def objects(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


def short(value):
    return getattr(value, "name", None)


@pytest.fixture
def enter_runs(tmp_path, monkeypatch):
    return lambda release: monkeypatch.chdir(shutil.copytree(release / "runs", tmp_path / "runs"))


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release, names in ESTIMATORS.items() for name in names.split()], ids=short
)
def test_a_pickled_estimator_predicts_as_before_and_fits_again(release, name):
    model, x, y, before = objects(release)["estimators"][name]
    apply = "transform" if name == "SparsePCA" else "predict"
    assert getattr(model, apply)(x) == pytest.approx(before)
    assert repr(model).startswith(name)
    for again in (clone(model).fit(x, y), model.fit(x, y)):
        assert getattr(again, apply)(x) == pytest.approx(before, abs=0.02)


@pytest.mark.parametrize(("name", "method"), [("logistic", "predict_proba"), ("poisson", "predict")])
def test_a_saved_model_predicts_as_before_from_its_pickle_and_its_folder(name, method):
    pickled, x, before = objects(FIRST)["saved"][name]
    for model in (pickled, load_model(FIRST / "runs" / name)):
        np.testing.assert_allclose(getattr(model, method)(x), before, rtol=1e-12)


@pytest.mark.parametrize(("name", "method"), [("labels", "predict_proba"), ("claims", "predict")])
def test_a_saved_model_with_text_dates_and_an_exposure_does_so_too(name, method):
    (pickled, before), table = objects(SECOND)["saved"][name], pd.read_csv(SECOND / "runs" / "table.csv")
    for model in (pickled, load_model(SECOND / "runs" / name)):
        np.testing.assert_allclose(getattr(model, method)(table), before, rtol=1e-12)


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=short)
def test_a_pickled_solution_opens(release):
    solution = objects(release)["solution"]
    assert solution.x.tolist() == pytest.approx([1, 1], abs=1e-5)
    assert "status='converged'" in repr(solution)


@pytest.mark.parametrize(("release", "name"), [(FIRST, "logistic"), (SECOND, "labels"), (SECOND, "claims")], ids=short)
def test_a_finished_run_is_recognised_from_its_saved_config(enter_runs, capsys, release, name):
    enter_runs(release)
    assert main(["-cd", name, f"output_dir={name}"]) == 0
    assert "already holds this run" in capsys.readouterr().err


def test_an_interrupted_run_goes_on_to_the_optimum(enter_runs):
    enter_runs(FIRST)
    assert main(["-cd", "interrupted", "output_dir=interrupted", "resume=true"]) == 0
    resumed, finished = (read_record(Path(name, "result.json")) for name in ("interrupted", "logistic"))
    assert (resumed.status, resumed.resumed_from) == ("converged", 2)
    assert resumed.objective == pytest.approx(finished.objective, rel=1e-4)


@pytest.mark.parametrize("iteration", ["dual_ascent", "single_steps", "local_solves"])
def test_an_interrupted_hinge_goes_on_by_the_same_method(enter_runs, caplog, iteration):
    enter_runs(SECOND)
    stopped = read_record(Path(iteration, "result.json"))
    assert main(["-cd", iteration, f"output_dir={iteration}", "resume=true"]) == 0
    resumed = read_record(Path(iteration, "result.json"))
    assert (resumed.status, resumed.resumed_from) == ("converged", stopped.iterations)
    assert resumed.resolved.keys() >= stopped.resolved.keys() and resumed.resolved["iteration"] == iteration
    assert resumed.objective == pytest.approx(objects(SECOND)["optima"][iteration], rel=2e-6)
    assert "only its points are used" not in caplog.text


def test_an_interrupted_cross_validation_keeps_its_finished_fold(enter_runs, capsys):
    enter_runs(SECOND)
    assert main(["-cd", "folds", "output_dir=folds", "resume=true"]) == 0
    assert "Fold 1 of 3 is taken from the checkpoint" in capsys.readouterr().err
    assert read_record(Path("folds/result.json")).objective == pytest.approx(objects(SECOND)["optima"]["folds"], 1e-4)
    assert main(["-cd", "folds", "output_dir=afresh"]) == 0
    resumed, afresh = (read_record(Path(name, "result.json")).cv for name in ("folds", "afresh"))
    assert resumed["rows"] == afresh["rows"] and resumed == pytest.approx(afresh, abs=0.01)
