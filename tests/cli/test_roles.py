"""Offsets, exposures, folds and proportions, from the training file to predictions."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import linear_model, metrics

from torch_adadmm import load_model
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.record import read_record

# Trained on the columns x, years and claims, with data.exposure=years. Never write this file anew.
VERSION_3 = Path(__file__).parents[1] / "outputs" / "version_3" / "model.npz"
TRAIN = "data.path=train.csv output_dir=run admm.tol=1e-10 problem.alpha=0"


@pytest.fixture
def table(here):
    random = np.random.default_rng(0)
    a, b, o = random.normal(size=(3, 80)) / 2
    e = random.uniform(1, 4, 80)
    table = pd.DataFrame({"a": a, "e": e, "b": b, "o": o, "y": random.poisson(e * np.exp(a + o))})
    table.to_csv("train.csv", index=False)
    return table


def predictions(ended):
    assert ended.code == 0, ended.err
    return pd.read_csv(io.StringIO(ended.out))["prediction"].to_numpy()


def version():
    with np.load("run/model.npz") as arrays:
        return int(arrays["format_version"])


def test_offset_and_exposure_hold_wherever_the_model_predicts(adadmm, predict, table):
    table.iloc[:, ::-1].to_csv("test.csv", index=False)
    assert adadmm(f"problem=poisson data.exposure=e data.offset=3 data.test_path=test.csv {TRAIN}").code == 0
    x, scale = table[["a", "b"]].to_numpy(), (table.e * np.exp(table.o)).to_numpy()
    rates = linear_model.PoissonRegressor(alpha=0, tol=1e-10).fit(x, table.y / scale, sample_weight=scale)
    expected, model = pytest.approx(scale * rates.predict(x), rel=1e-4), load_model("run")
    assert model.predict(table.iloc[:, ::-1]) == expected
    assert model.predict(x, offset=table.o, exposure=table.e) == expected
    assert model.predict(table, offset=0, exposure=1) == pytest.approx(rates.predict(x), rel=1e-4)
    for columns, header in (("obea", True), ("aeboy", False), ("aebo", False)):
        table[list(columns)].to_csv("new.csv", index=False, header=header)
        assert predictions(predict("run new.csv")) == expected
    np.savez("new.npz", X=table[list("aebo")], y=table.y)
    assert predictions(predict("run new.npz")) == expected
    deviance = metrics.mean_poisson_deviance(table.y, model.predict(table))
    assert read_record(Path("run/result.json")).test["deviance"] == pytest.approx(deviance)
    assert version() == 3


def test_a_model_of_version_3_is_read(predict, here):
    model = load_model(VERSION_3)
    assert model.predict([[0], [1]], exposure=[3, 0.5]) == pytest.approx([3, 1], rel=1e-4)
    (here / "new.csv").write_text("claims,years,x\n3,3,0\n1,0,1\n")
    ended = predict(f"{VERSION_3} new.csv")
    assert predictions(ended) == pytest.approx([3, 0], rel=1e-4)
    assert "on 1 row; 1 with an exposure of 0" in ended.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,claims\n1,1\n", 'lacks the column "years", which holds the model\'s exposure'),
        ("1\n2\n", "Column 1 of the training file was the exposure"),
        ("x,years\n1,-1\n", 'line 2: column "years", the exposure, holds "-1"'),
        ("x,years,claims\n1,,1\n", 'line 2: column "years", the exposure, is empty'),
    ],
)
def test_new_rows_need_a_good_exposure(predict, here, text, message):
    (here / "new.csv").write_text(text)
    code, out, err = predict(f"{VERSION_3} new.csv")
    assert (code, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, 'has the column "years", or pass exposure='),
        ({"exposure": [1, -1]}, "holds -1 in row 1"),
        ({"exposure": [1, 2, 3]}, "shape"),
        ({"exposure": 1, "offset": 0}, "trained without data.offset"),
    ],
)
def test_arrays_need_a_good_exposure(keywords, message):
    with pytest.raises(InputError, match=message):
        load_model(VERSION_3).predict([[0], [1]], **keywords)


@pytest.mark.parametrize("keys", ["problem=sparse_pca", "experiment=paper_lasso", "problem=logistic"])
def test_an_offset_is_refused_where_it_has_no_meaning(adadmm, table, keys):
    path = "" if "experiment" in keys else "data.path=train.csv"
    assert (adadmm(f"{keys} {path} data.offset=o output_dir=run").code, Path("run").exists()) == (2, False)


def test_the_preset_takes_no_role_for_a_feature_and_new_rows_may_lack_the_group(adadmm, predict, table):
    table.assign(policy=[f"p{row}" for row in range(80)]).to_csv("train.csv", index=False)
    keys = "data.target=y data.exposure=e data.group=policy problem.path_length=3 problem.folds=2"
    code, _, err = adadmm(f"preset=auto data.path=train.csv output_dir=run {keys}")
    model = load_model("run")
    assert (code, model.loss, model.feature_names_in_.tolist()) == (0, "poisson", ["a", "b", "o"])
    assert "Left out" not in err
    table.to_csv("new.csv", index=False)
    assert predictions(predict("run new.csv")) == pytest.approx(predictions(predict("run train.csv")))


def test_proportions_fit_as_their_trials_would(adadmm, predict, table):
    x, trials = table[["a", "b"]].to_numpy(), np.resize([2, 4], 80)
    won = np.random.default_rng(0).binomial(trials, expit(2 * table.a))
    table[["a", "b"]].assign(n=trials, rate=won / trials).to_csv("train.csv", index=False)
    line = f"problem=logistic data.weight=n data.test_path=train.csv {TRAIN}"
    assert "the loss is binomial" in adadmm(line).err
    twice, outcomes, counts = np.vstack([x, x]), np.repeat([1, 0], 80), np.append(won, trials - won)
    expected = linear_model.LogisticRegression(C=np.inf, tol=1e-10).fit(twice, outcomes, counts).predict_proba(twice)
    assert predictions(predict("run train.csv")) == pytest.approx(expected[:80, 1], rel=1e-4)
    record, log_loss = read_record(Path("run/result.json")), metrics.log_loss(outcomes, expected, sample_weight=counts)
    assert (record.loss, load_model("run").loss, version()) == ("binomial", "binomial", 2)
    assert [record.objective, record.test["loss"], record.test["log_loss"]] == pytest.approx([log_loss] * 3)
    assert "already holds this run" in adadmm(line).err


def test_a_continuous_target_beyond_1_is_no_proportion(adadmm, table):
    code, _, err = adadmm(f"problem=logistic data.target=e {TRAIN}")
    assert code == 2
    assert "from 0 to 1" in err


@pytest.mark.parametrize(
    ("keys", "power"), [("gamma", 2), ("tweedie problem.power=1.3", 1.3), ("tweedie problem.power=0", 0)]
)
def test_deviances_are_scikit_learns(adadmm, predict, table, keys, power):
    table.assign(y=table.y * 1.5 + (power == 2)).to_csv("train.csv", index=False)
    assert adadmm(f"problem.loss={keys} data.weight=e data.test_path=train.csv {TRAIN}").code == 0
    ended, found = predict("run train.csv"), read_record(Path("run/result.json")).test
    pair, options = (pd.read_csv("train.csv").y, predictions(ended)), {"sample_weight": table.e, "power": power}
    deviance, d2 = metrics.mean_tweedie_deviance(*pair, **options), metrics.d2_tweedie_score(*pair, **options)
    assert [2 * found["loss"], found["deviance"], found["d2"]] == pytest.approx([deviance, deviance, d2])
    assert f"deviance {deviance:.4g}, D² {d2:.4g}" in ended.err
    assert version() == (2 if power else 1)  # the first release would not apply the link


def test_the_pinball_loss_is_scikit_learns(adadmm, predict, table):
    keys = "problem.loss=quantile problem.quantile=0.8 data.path=train.csv data.test_path=train.csv output_dir=run"
    assert adadmm(keys).code == 0
    ended = predict("run train.csv")
    expected = metrics.mean_pinball_loss(table.y, predictions(ended), alpha=0.8)
    assert read_record(Path("run/result.json")).test["pinball"] == pytest.approx(expected)
    assert f"pinball loss {expected:.4g}" in ended.err


def test_a_target_outside_the_range_has_no_score(adadmm, predict, table):
    table.assign(y=table.y.where(table.index != 6, -2)).to_csv("test.csv", index=False)
    code, _, err = adadmm(f"problem=poisson data.test_path=test.csv {TRAIN}")
    assert (code, adadmm(f"problem=poisson {TRAIN}").code) == (2, 0)
    ended = predict("run test.csv")
    assert len(predictions(ended)) == 80
    assert all("holds -2 in row 7" in text for text in (err, ended.err))


def test_a_stationary_point_is_not_called_a_gap(adadmm, table):
    assert "(stationarity residual" in adadmm("problem.penalty=mcp data.path=train.csv output_dir=run").out
    assert (
        adadmm("-m problem.penalty=mcp,elastic_net data.path=train.csv output_dir=all").out.count("(stationarity)") == 1
    )
    assert set(pd.read_csv("all/summary.csv").certificate) == {"stationary_point", "duality_gap"}
