"""What users stored with the first release. Never write these samples anew."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from torch_adadmm import load_model
from torch_adadmm.cli.train import main
from torch_adadmm.outputs.record import read_record

SAMPLES = Path(__file__).parent / "outputs" / "version_1"
ESTIMATORS = "Lasso ElasticNet LassoCV LinearSVC LogisticRegression LogisticRegressionCV SparsePCA"

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture
def objects():
    return pickle.loads((SAMPLES / "objects.pickle").read_bytes())


@pytest.fixture
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES / "runs", tmp_path / "runs"))


@pytest.mark.parametrize("name", ESTIMATORS.split())
def test_a_pickled_estimator_predicts_as_before_and_fits_again(objects, name):
    model, x, y, before = objects["estimators"][name]
    apply = "transform" if name == "SparsePCA" else "predict"
    assert getattr(model, apply)(x) == pytest.approx(before)
    assert repr(model).startswith(name)
    for again in (clone(model).fit(x, y), model.fit(x, y)):
        assert getattr(again, apply)(x) == pytest.approx(before, abs=0.02)


@pytest.mark.parametrize(("name", "method"), [("logistic", "predict_proba"), ("poisson", "predict")])
def test_a_saved_model_predicts_as_before_from_its_pickle_and_its_folder(objects, name, method):
    pickled, x, before = objects["saved"][name]
    for model in (pickled, load_model(SAMPLES / "runs" / name)):
        np.testing.assert_allclose(getattr(model, method)(x), before, rtol=1e-12)


def test_a_pickled_solution_opens(objects):
    solution = objects["solution"]
    assert solution.x.tolist() == pytest.approx([1, 1], abs=1e-5)
    assert "status='converged'" in repr(solution)


def test_a_finished_run_is_recognised_from_its_saved_config(runs, capsys):
    assert main(["-cd", "logistic", "output_dir=logistic"]) == 0
    assert "already holds this run" in capsys.readouterr().err


def test_an_interrupted_run_goes_on_to_the_optimum(runs):
    assert main(["-cd", "interrupted", "output_dir=interrupted", "resume=true"]) == 0
    resumed, finished = (read_record(Path(name, "result.json")) for name in ("interrupted", "logistic"))
    assert (resumed.status, resumed.resumed_from) == ("converged", 2)
    assert resumed.objective == pytest.approx(finished.objective, rel=1e-4)
