"""preset=auto, on small tables that are untidy in the usual ways."""

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score

from tests.cli.test_commands import TORCHRUN, run
from torch_adadmm import load_model
from torch_adadmm.data import Source
from torch_adadmm.data.inference.advice import advise
from torch_adadmm.outputs.record import read_record
from torch_adadmm.problems.folds.folds import deal_folds
from torch_adadmm.problems.train import profile_of
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.settings import Settings

ROWS = 200
QUICK = "problem.path_length=6 problem.folds=3"


@pytest.fixture
def houses(here):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "row": np.arange(ROWS),
            "parcelID": rng.integers(10**8, 10**9, ROWS),
            "remark": [f"sold to buyer number {at} quickly" for at in range(ROWS)],
            "area": rng.normal(2000, 500, ROWS).round(1),
            "pool": rng.integers(2, size=ROWS),
            "rooms": rng.choice(["1", "2", "2", "3+"], ROWS),
            "zone": rng.choice(["north", "south"], ROWS),
        }
    )
    table["price"] = table.area / 500 + 2 * table.pool + (table.zone == "north") + rng.normal(0, 0.1, ROWS)
    table.loc[::40, "area"] = table.loc[5::50, "price"] = np.nan
    table.to_csv("houses.csv", index=False)
    return table


def test_it_tidies_chooses_scores_and_saves_plain_keys(houses, adadmm, predict, here):
    code, out, err = adadmm(f"preset=auto data.path=houses.csv {QUICK} output_dir=run")
    assert code == 0 and "warning" not in err
    assert '"row" (row numbers), "parcelID" (identifiers), "remark" (free text)' in err and "problem=lasso" in err
    record, config = read_record(here / "run/result.json"), OmegaConf.load("run/config.yaml")
    assert record.cv["rows"] == ROWS - 4 and record.cv["r2"] > 0.95 and f"R² {record.cv['r2']:.3g}" in out
    assert (config.preset, config.data.categorical) == (None, ["rooms"])
    assert predict("run houses.csv --output new.csv").code == 0
    assert (pd.read_csv("new.csv").prediction - houses.price).abs().median() < 0.15
    assert adadmm("--config-dir run output_dir=again").code == 0
    np.testing.assert_array_equal(load_model("again").coef_, load_model("run").coef_)
    assert "already holds this run" in adadmm(f"preset=auto data.path=houses.csv {QUICK} output_dir=run").err


def test_a_key_that_is_given_stays_also_in_a_sweep(houses, adadmm, here):
    given = "problem=huber,lasso problem.alpha=0.1 problem.standardize=false data.missing=drop data.drop=[zone]"
    assert adadmm(f"-m preset=auto data.path=houses.csv {given} output_dir=sweep").code == 0
    for name, loss in (("huber", "huber"), ("lasso", "squared")):
        problem, data = map(OmegaConf.load(f"sweep/problem={name}/config.yaml").get, ("problem", "data"))
        assert (problem.loss, problem.alpha, problem.standardize, data.missing) == (loss, 0.1, False, "drop")
        assert data.drop == ["zone", "row", "parcelID", "remark"]


def test_under_torchrun_the_ranks_learn_what_rank_0_decided(houses, here):
    two_ranks = [part.replace("node=4", "node=2") for part in TORCHRUN]
    keys = f"preset=auto rank0_works=true data.path=houses.csv data.target=zone {QUICK} output_dir=run"
    code, _, err = run(*two_ranks, *keys.split())
    record = read_record(here / "run/result.json")
    assert (code, record.settings["problem.loss"]) == (0, "logistic"), err
    assert record.cv["auc"] > 0.9


@pytest.mark.parametrize(
    ("name", "draw", "kind"),
    [
        ("y", lambda rng: rng.choice(["a", "b", "c"], 900), "classes"),
        ("y", lambda rng: rng.choice([2, 4], 900), "classes"),
        ("y", lambda rng: rng.integers(10, size=900), "classes"),
        ("y", lambda rng: rng.choice(3, 900, p=[0.6, 0.3, 0.1]), "classes"),
        ("coverType", lambda rng: rng.binomial(6, 0.5, 900), "classes"),
        ("y", lambda rng: rng.poisson(0.3, 900), "counts"),
        ("y", lambda rng: rng.binomial(8, 0.6, 900), "numbers"),
        ("y", lambda rng: rng.integers(12, 36, 900), "numbers"),
        ("y", lambda rng: rng.integers(-500, 2000, 900).clip(0), "numbers"),
        ("y", lambda rng: rng.normal(size=900), "numbers"),
    ],
)
def test_the_kind_of_a_target(name, draw, kind):
    rng = np.random.default_rng(0)
    pd.DataFrame({"year": 1100 + np.arange(900), name: draw(rng)}).to_csv("table.csv", index=False)
    advice = advise(profile_of(Source("table.csv", False), Settings(2, transport="simulated"), Observer()))
    assert (advice.target.kind, advice.left_out) == (kind, ())


def test_the_path_goes_on_while_its_end_is_best(adadmm, here):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 2))
    np.savetxt("rows.csv", np.c_[x, x @ [1, 0.05]], delimiter=",")
    line = f"data.path=rows.csv problem.alpha=cv problem.path_ratio=0.1 {QUICK}"
    assert "smallest that was tried" in adadmm(f"{line} output_dir=short").err
    assert "warning" not in adadmm(f"{line} problem.path_extend=true output_dir=long").err
    assert load_model("short").coef_[1] == 0 and load_model("long").coef_[1] == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize("problem", ["lasso", "logistic"])
def test_the_score_is_scikit_learns_on_the_same_folds(problem, adadmm, here):
    rng, classify = np.random.default_rng(0), problem == "logistic"
    x = rng.normal(size=(ROWS, 3))
    y = x[:, 0] + rng.normal(size=ROWS)
    y = (y > 0) * 1.0 if classify else y + 1e6
    np.savetxt("rows.csv", np.c_[x, y], delimiter=",")
    adadmm(f"problem={problem} data.path=rows.csv problem.alpha=cv {QUICK} workers=1 admm.tol=1e-9 output_dir=run")
    record, predicted, areas = read_record(here / "run/result.json"), np.empty(ROWS), []
    for train in deal_folds(y, 3, classify, 0, 0):
        logistic = LogisticRegression(C=1 / (record.alpha * train.sum()), l1_ratio=1, solver="saga", tol=1e-8)
        peer = (logistic if classify else Lasso(record.alpha, tol=1e-10)).fit(x[train], y[train])
        predicted[~train] = peer.predict(x[~train])
        areas += [roc_auc_score(y[~train], peer.decision_function(x[~train]))] if classify else []
    expected = {"accuracy": accuracy_score(y, predicted), "auc": np.mean(areas)} if classify else {}
    assert record.cv == pytest.approx({"rows": ROWS} | (expected or {"r2": r2_score(y, predicted)}), abs=2e-3)


def test_a_class_of_one_row_does_not_stop_the_folds(adadmm, here):
    x = np.random.default_rng(0).normal(size=60)
    pd.DataFrame({"x": x, "y": ["rare", *np.where(x[1:] > 0, "up", "down")]}).to_csv("rows.csv", index=False)
    line = f"problem=logistic data.path=rows.csv problem.alpha=cv {QUICK} problem.path_ratio=0.1 output_dir=run"
    assert adadmm(line).code == 0 and read_record(here / "run/result.json").cv["rows"] == 60


@pytest.mark.parametrize(
    ("keys", "warns"),
    [
        ("", True),
        ("problem.l1_ratio=0 problem.alpha=10", True),
        ("problem.standardize=true", False),
        ("problem.alpha=1e-4", False),
        ("data.drop=[area]", False),
    ],
)
def test_without_it_a_run_warns_when_units_decide_the_model(houses, adadmm, keys, warns):
    houses[["area", "pool", "zone", "price"]].dropna().to_csv("tidy.csv", index=False)
    err = adadmm(f"data.path=tidy.csv {keys}").err
    assert ('large values, "area", and shuts out "pool"' in err) == ("problem.standardize=true" in err) == warns


@pytest.mark.parametrize("line", ["preset=best", "preset=auto experiment=paper_lasso"])
def test_a_preset_that_cannot_apply_is_refused(adadmm, line):
    code, _, err = adadmm(line)
    assert code == 2 and ("preset must be auto" in err or "Leave preset out" in err)
