"""Activations as people save them, from the files to a model and its predictions."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from pyarrow import parquet
from safetensors.torch import save_file
from sklearn import linear_model, metrics

from tests.data.reading import load
from torch_adadmm import load_model
from torch_adadmm.data.pieces import file_of
from torch_adadmm.data.reading import part

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 6)).astype(np.float16)
Y = (X @ RNG.normal(size=(6, 3)) + RNG.normal(size=(90, 3))).astype(np.float32)
TARGETS = {"numbers": (Y, "lasso"), "labels": (Y > 0.5, "logistic"), "classes": (Y.argmax(1), "logistic")}


def lists(values):
    if values.ndim == 1:
        return values
    return pa.ListArray.from_arrays(values.shape[1] * np.arange(len(values) + 1, dtype=np.int32), values.ravel())


def save(y, x=X):
    """In each form. Returns the keys that train on each, and the arguments that predict."""
    Path("shards").mkdir(), Path("bare").mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(x)), 11)):
        save_file({"X": torch.tensor(x[rows]), "y": torch.tensor(y[rows])}, f"shards/part{number}.safetensors")
        save_file({"layer_12": torch.tensor(x[rows])}, f"bare/part{number}.safetensors")
    parquet.write_table(pa.table({"label": lists(y), "embedding": lists(x)}), "lists.parquet", row_group_size=40)
    np.save("x.npy", x), np.save("y.npy", y)
    pd.DataFrame(x.astype(float)).add_prefix("x").to_csv("x.csv", index=False)
    pd.DataFrame(y).astype(float if y.dtype.kind == "f" else y.dtype).add_prefix("y").to_csv("y.csv", index=False)
    apart = {"x.npy": "y.npy", "bare": "y.npy", "x.csv": "y.csv"}
    return {"data.path=shards": "shards", "data.path=lists.parquet": "lists.parquet"} | {
        f"data.path={rows} data.target_path={targets}": f"{rows} --targets {targets}" for rows, targets in apart.items()
    }


@pytest.mark.parametrize("kind", TARGETS)
def test_every_form_gives_the_same_model_and_the_same_predictions(adadmm, predict, kind):
    (y, problem), models, outputs = TARGETS[kind], [], set()
    forms = save(y)
    for number, keys in enumerate(forms):
        code, _, err = adadmm(f"{keys} problem={problem} problem.alpha=0.02 admm.tol=1e-10 output_dir=run{number}")
        assert code == 0, err
        models.append(load_model(f"run{number}"))
        np.testing.assert_allclose(models[-1].coef_, models[0].coef_, atol=1e-4)
    for arguments in forms.values():
        code, out, err = predict(f"run0 {arguments}")
        outputs.add((code, out, err))
    ((code, out, err),) = outputs
    score = metrics.r2_score(y, models[0].predict(X)) if kind == "numbers" else (models[0].predict(X) == y).mean()
    assert code == 0 and f" {score:.4g}" in err and len(out.splitlines()) == 91
    np.testing.assert_allclose(
        models[0].to_module()(torch.tensor(X).float()).detach(), models[0].decision_function(X), atol=1e-5
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("keys", ["problem=logistic", "preset=auto problem.path_length=5"])
def test_large_shards_stay_mapped_in_their_own_precision(adadmm, monkeypatch, dtype, keys):
    x, y = torch.tensor(X).to(dtype), torch.tensor(Y.argmax(1))
    for number in range(3):
        save_file({"features": x[number::3].clone(), "labels": y[number::3].clone()}, f"part{number}.safetensors")
    adadmm(f"data.path=part* {keys} admm.tol=1e-9 output_dir=joined")
    monkeypatch.setattr(part, "WORTH_KEEPING", 0)
    monkeypatch.setattr("torch_adadmm.data.formats.arrays.BLOCK_ENTRIES", 20)
    pieces = load("part*", 2, classify=True).shards[0].features.pieces
    assert len(pieces) == 3 and all(file_of(piece) and piece.itemsize == dtype.itemsize for piece in pieces)
    assert adadmm(f"data.path=part* {keys} admm.tol=1e-9 output_dir=mapped").code == 0
    np.testing.assert_allclose(load_model("mapped").coef_, load_model("joined").coef_, atol=1e-3)


def table(rows=slice(None)):
    frame = pd.DataFrame(np.c_[Y[:, :1], X, Y[:, 1:]].astype(float), columns=["a", *"pqrstu", "b", "c"])
    return frame[rows]


def test_validation_rows_choose_each_targets_alpha_and_do_not_train(adadmm):
    table(slice(60)).to_csv("train.csv", index=False)
    table(slice(60, None)).iloc[:, ::-1].to_parquet("held.parquet")
    keys = "data.path=train.csv data.validation_path=held.parquet problem.alpha=cv problem.path_length=8 admm.tol=1e-9"
    assert adadmm(f"{keys} data.target=[a,b,c] data.test_path=held.parquet output_dir=run").code == 0
    assert adadmm(f"{keys} data.target=b data.drop=[a,c] output_dir=one").code == 0
    record, tried = json.loads(Path("run/result.json").read_text()), pd.read_csv("run/cv.csv")
    for k, target in enumerate(record["targets"]):
        alphas = tried.alpha[tried.target == target["name"]]
        fits = [
            linear_model.Lasso(alpha, tol=1e-12).fit(X[:60].astype(float), Y[:60, k].astype(float)) for alpha in alphas
        ]
        best = max(fits, key=lambda one: one.score(X[60:].astype(float), Y[60:, k]))
        assert target["alpha"] == pytest.approx(best.alpha)
        np.testing.assert_allclose(load_model("run").coef_[k], best.coef_, atol=1e-4)
    assert record["cv"]["r2"] == pytest.approx(record["test"]["r2"]) and record["outputs"] == 3
    np.testing.assert_allclose(load_model("one").coef_, load_model("run").coef_[1], atol=1e-4)


@pytest.mark.parametrize("kind", ["labels", "classes"])
def test_init_starts_from_a_stored_model_also_on_new_rows_and_columns(adadmm, kind):
    frame = pd.concat([table().drop(columns=list("abc")), pd.DataFrame(TARGETS[kind][0]).add_prefix("y")], axis=1)
    frame.to_csv("old.csv", index=False)
    frame[2:].assign(zero=0).iloc[:, ::-1].to_csv("new.csv", index=False)
    keys = f"problem=logistic problem.alpha=0.01 data.target={'[y0,y1,y2]' if kind == 'labels' else 'y0'}"
    runs = {"cold": "old.csv", "same": "old.csv problem.init=cold", "new": "new.csv problem.init=cold"}
    for name, rest in runs.items():
        assert adadmm(f"{keys} data.path={rest} output_dir={name}").code == 0
    cold, same, new = (pd.read_csv(f"{name}/history.csv").objective for name in runs)
    assert len(same) == 1 and same[0] == pytest.approx(cold.iloc[-1]) and new[0] < 1.01 * new.iloc[-1] < 0.7 * cold[0]


def test_a_run_of_many_targets_is_resumed(adadmm):
    save(Y > 0.5)
    keys = "data.path=shards problem=logistic output_dir=run"
    adadmm(f"{keys} admm.max_iter=3")
    record = json.loads(Path("run/result.json").read_text())
    Path("run/result.json").write_text(json.dumps(record | {"status": "interrupted"}))
    assert "Resumed" in adadmm(keys).err
    assert pd.read_csv("run/history.csv").objective.round(9).is_monotonic_decreasing


def cut_short(name):
    Path(name).write_bytes(Path(name).read_bytes()[:-9])


@pytest.mark.parametrize(
    ("spoil", "keys", "complaint"),
    [
        (lambda: np.save("y.npy", Y[1:]), "x.npy data.target_path=y.npy", "targets of 89 rows, and x.npy has 90"),
        (lambda: cut_short("x.npy"), "x.npy data.target_path=y.npy", "header claims more than the file holds"),
        (lambda: cut_short("shards/part3.safetensors"), "shards", "header claims more than the file holds"),
        (
            lambda: save_file({"X": torch.ones(2, 7), "y": torch.ones(2, 3)}, "shards/part4.safetensors"),
            "shards",
            "part4.safetensors does not have the columns of shards/part0.safetensors: it has 10",
        ),
        (
            lambda: pd.DataFrame({"e": [[1.0, 2]] * 80 + [[3.0]], "y": range(81)}).to_parquet("lists.parquet"),
            "lists.parquet",
            'row 81: column "e" holds a list of 1, where the first has 2',
        ),
        (
            lambda: pd.DataFrame({"e": [[1.0, 2], [3.0]], "y": range(2)}).to_parquet("lists.parquet"),
            "lists.parquet",
            "lists of unequal length",
        ),
        (lambda: None, "shards problem=logistic", "each of several labels must be 0 or 1"),
        (lambda: None, "shards data.validation_path=shards", "needs problem.alpha=cv"),
        (lambda: None, "shards problem.nonzeros=2 problem.alpha=1", "Leave one out"),
        (lambda: None, "shards problem.init=shards", "holds no model.npz"),
    ],
)
def test_bad_input_is_named(adadmm, spoil, keys, complaint):
    save(Y)
    spoil()
    code, _, err = adadmm(f"data.path={keys} output_dir=run")
    assert code == 2 and complaint in err and not Path("run").exists()


@pytest.mark.parametrize("zipped", [True, False])
def test_a_pickle_of_torch_is_refused_with_lines_that_convert_it(adadmm, zipped):
    torch.save({"X": torch.tensor(X), "y": torch.tensor(Y)}, "a.pt", _use_new_zipfile_serialization=zipped)
    code, _, err = adadmm("data.path=a.pt")
    exec("\n".join(line.strip() for line in err.splitlines() if line.startswith("    ")), {})
    assert code == 2 and adadmm("data.path=a.safetensors").code == 0


def test_a_model_of_version_4_predicts_as_it_did(predict):
    shutil.copytree(Path(__file__).parents[1] / "outputs" / "version_4", "stored")
    assert predict("stored stored/table.csv -o now.csv").code == 0
    pd.testing.assert_frame_equal(pd.read_csv("now.csv"), pd.read_csv("stored/predictions.csv"), rtol=1e-12)
    assert load_model("stored").targets_.tolist() == ["rain", "wind"]
