import numpy as np
import pytest
from sklearn import metrics

from tests.outputs.examples import read_events
from torch_adadmm import load_model
from torch_adadmm.outputs.record import read_record


def scored(adadmm, here, problem, classes, *, one_solve=True):
    """The run's figures on weighted rows with tied scores, its model, and those rows."""
    random = np.random.default_rng(0)
    features, weights = random.integers(0, 4, (120, 2)), random.integers(0, 3, 120)
    target = (features[:, 0] + random.integers(0, 3, 120)) * classes // 6
    table = np.column_stack([features, weights, target])
    np.savetxt(here / "train.csv", table[:60], "%d", ",", header="a,b,w,y", comments="")
    np.savetxt(here / "test.csv", table[60:, ::-1], "%d", ",", header="y,w,b,a", comments="")
    keys = "data.path=train.csv data.test_path=test.csv data.weight=w output_dir=run"
    code, _, err = adadmm(f"problem={problem} problem.alpha=0.01 {keys}")
    assert code == 0, err
    record = read_record(here / "run" / "result.json")
    curves, _ = read_events(here / "run")
    for name in record.test.keys() - {"rows"}:
        assert curves[f"test/{name}"][record.iterations] == pytest.approx(record.test[name], 1e-6)
    assert (len(curves["test/loss"]) > 1) == one_solve  # a model of several solves is scored at the end alone
    return record.test, load_model(here / "run"), features[60:], target[60:], weights[60:]


@pytest.mark.parametrize("classes", [2, 3])
def test_logistic_scores_are_scikit_learns(adadmm, here, classes):
    found, model, X, y, w = scored(adadmm, here, "logistic", classes)
    p = model.predict_proba(X)
    assert found == pytest.approx(
        {
            "rows": 60,
            "loss": metrics.log_loss(y, p, sample_weight=w),
            "accuracy": metrics.accuracy_score(y, model.predict(X), sample_weight=w),
            "auc": metrics.roc_auc_score(y, p[:, 1] if classes == 2 else p, sample_weight=w, multi_class="ovr"),
        }
    )


def test_one_against_the_rest_sums_its_losses(adadmm, here):
    found, model, X, y, w = scored(adadmm, here, "svm", 3, one_solve=False)
    margins = (2 * np.eye(3)[y] - 1) * model.decision_function(X)
    assert found["loss"] == pytest.approx(np.average((np.maximum(0, 1 - margins) ** 2).sum(1), weights=w))


@pytest.mark.parametrize(
    ("problem", "deviance"), [("lasso", metrics.mean_squared_error), ("poisson", metrics.mean_poisson_deviance)]
)
def test_regression_scores_are_scikit_learns(adadmm, here, problem, deviance):
    found, model, X, y, w = scored(adadmm, here, problem, 6)
    loss, r2 = (figure(y, model.predict(X), sample_weight=w) for figure in (deviance, metrics.r2_score))
    d2 = metrics.d2_tweedie_score(y, model.predict(X), sample_weight=w, power=int(problem == "poisson"))
    own = {"deviance": loss, "d2": d2} if problem == "poisson" else {}
    assert found == pytest.approx({"rows": 60, "loss": loss / 2, "r2": r2, **own})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Correct data.test_path"),
        ("x\n1\n", 'lacks the target, column "y"'),
        ("z,y\n1,2\n", 'lacks the column "x"'),
        ("x,y\n1,2\n1,\n", "line 3"),
        ("x,y\n1,3\n", 'the label "3"'),
    ],
)
def test_bad_rows_are_refused_before_the_solve(adadmm, here, text, message):
    if text:
        (here / "test.csv").write_text(text)
    code, _, err = adadmm("problem=logistic data.path=line.csv data.test_path=test.csv output_dir=run")
    assert (code, (here / "run").exists()) == (2, False)
    assert message in err


def test_a_finished_run_does_not_pass_off_the_score_of_other_rows(adadmm, here):
    line = "data.path=line.csv data.test_path=test.csv output_dir=run"
    (here / "test.csv").write_text("x,y\n1,2\n")
    assert [adadmm(line).code, adadmm(line).code] == [0, 0]
    assert read_record(here / "run" / "result.json").test["r2"] is None
    (here / "test.csv").write_text("x,y\n1,3\n")
    code, _, err = adadmm(line)
    assert code == 2
    assert "without a score on these rows" in err
