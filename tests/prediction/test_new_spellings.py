import io
import json
import pickle
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.data.reading import load
from torch_adadmm import InputError, load_model
from torch_adadmm.cli.predict import main
from torch_adadmm.data.reading.new_rows import NewRows
from torch_adadmm.outputs.model import read_saved, write_model
from torch_adadmm.run.result import Model

SAMPLES = Path(__file__).parents[1] / "outputs"
# version_2/model.npz is what `train` wrote for these rows when that version was new. Never write it anew.
TRAINING = ";day;price;share;alley;y\n0;13.01.1970;1,5 €;10%;NA;$1\n1;15.01.1970;2,5 €;30%;paved;$2\n2;;;;paved;\n"
COEF = np.array([1.0, 10, 100, 1000, 10000])
NEW = 'alley,share,price,day\nNA,50%,"3,5 €",01/02/1970\ngravel,,,\n'
EXPECTED = ([[31, 3.5, 0.5, 1, 0], [13, 2, 0.2, 0, 0]] @ COEF).tolist()


def train(folder, text=TRAINING, **keys):
    (folder / "train").write_text(text, "utf-8")
    schema = load(folder / "train", **keys).schema
    model = Model(COEF[: schema.width], np.array(0.0), schema.classes, schema.feature_names(), "squared", "identity")
    write_model(folder / "model.npz", model, schema.layout)
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("run"), missing="mean", missing_target="drop")


def predict(run, path, capsys):
    code = main([str(run), str(path)])
    out, err = capsys.readouterr()
    return [float(line) for line in out.split()[1:]] if code == 0 else None, err


def typed():
    return pd.read_csv(io.StringIO(NEW)).assign(
        alley=["NA", "gravel"], share=[0.5, None], price=[3.5, None], day=pd.to_datetime(["1970-02-01", None])
    )


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text(NEW, "utf-8"),
        lambda path: path.write_text(NEW.replace("01/02/1970", "1 Feb 1970").replace('"3,5 €"', "€3.50"), "utf-8"),
        lambda path: path.write_text("7;1.2.70;3,5 €;50%;NA\n8;;;;gravel\n", "utf-8"),
        lambda path: typed().to_csv(path),
        lambda path: typed().to_parquet(path),
        lambda path: typed().to_excel(path),
    ],
)
def test_new_rows_give_the_same_however_they_are_saved(run, tmp_path, capsys, write):
    write(path := tmp_path / "new.xlsx")
    assert predict(run, path, capsys)[0] == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "frame",
    [
        pd.read_csv(io.StringIO(NEW)),
        typed(),
        typed().assign(day=[date(1970, 2, 1), None], price=pd.array([3.5, None], "Float64")),
        typed().assign(day=pd.to_datetime(["1970-02-01 09:00+09:00", None])),
    ],
)
def test_so_do_data_frames(run, frame):
    with pytest.warns(UserWarning, match="gravel"):
        assert load_model(run).predict(frame) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(("missing", "expected"), [("refuse", [1, 10]), ("mean", [0, 10])])
def test_a_null_is_the_word_that_pandas_read_unless_it_was_a_gap_in_the_first_release(tmp_path, missing, expected):
    model = load_model(train(tmp_path, "a,y\nNone,1\nu,2\n", missing=missing))
    assert model.predict(pd.read_csv(tmp_path / "train")).tolist() == expected


def test_a_null_beside_the_word_is_an_empty_cell(run):
    scores = load_model(run).predict(typed().assign(alley=["NA", None]))
    assert scores == pytest.approx(EXPECTED)


def test_a_last_row_that_shows_the_other_order_decides_for_all(run, tmp_path, capsys):
    (path := tmp_path / "new").write_text(NEW + "gravel,,,\n" * 60_000 + "NA,,,12/31/1970\n", "utf-8")
    assert predict(run, path, capsys)[0][0] == pytest.approx(EXPECTED[0] - 30)


def test_unclear_dates_are_refused_if_training_showed_no_order(tmp_path, capsys):
    (path := tmp_path / "new").write_text("day\n01/02/1970\n")
    iso = "day,y\n1970-01-05,1\n1970-01-06,2\n"
    assert "cannot be told apart" in predict(train(tmp_path, iso), path, capsys)[1]
    assert predict(train(tmp_path, iso, date_order="dmy"), path, capsys)[0] == [31]


@pytest.mark.parametrize(
    ("good", "bad", "cause"), [("€", "$", "an amount in €"), ("01/02/1970", "19700201", "a date with the day first")]
)
def test_a_cell_of_another_kind_is_refused(run, tmp_path, capsys, good, bad, cause):
    (path := tmp_path / "new").write_text(NEW.replace(good, bad), "utf-8")
    message = predict(run, path, capsys)[1]
    assert "line 2" in message and cause in message
    with pytest.raises(InputError, match=cause):
        load_model(run).predict(pd.read_csv(path))


def test_a_row_without_a_target_is_predicted_but_not_scored(run, capsys):
    predictions, remark = predict(run, run / "train", capsys)
    assert len(predictions) == 3 and "on 2 rows; 1 without a target" in remark
    model, layout = read_saved(run / "model.npz")
    (held_out,) = NewRows(run / "train", layout, model.feature_names, None, may_drop=True)
    assert held_out.target.tolist() == [1, 2]


def test_a_row_without_a_label_is_no_stranger(tmp_path, capsys):
    train(tmp_path, "a,y\n1,0\n2,\n3,1\n", classify=True, missing_target="drop")
    assert predict(tmp_path, tmp_path / "train", capsys)[1].endswith("on 2 rows; 1 without a target\n")


@pytest.mark.parametrize(("cell", "version"), [("1", 1), ("u", 1), ("$1", 2), ("1970-01-01", 2), ("u,2\nNA", 2)])
def test_only_a_model_that_the_first_release_cannot_apply_has_version_2(tmp_path, cell, version):
    train(tmp_path, f"a,y\n{cell},1\n")
    with np.load(tmp_path / "model.npz") as saved:
        assert saved["format_version"] == version
        assert version == 2 or not {"dates", "amounts", "missing_target"} & json.loads(saved["layout"].item()).keys()


def test_a_model_of_version_2_is_read():
    model = pickle.loads(pickle.dumps(load_model(SAMPLES / "version_2")))
    with pytest.warns(UserWarning, match="gravel"):
        assert model.predict(pd.read_csv(io.StringIO(NEW))) == pytest.approx(EXPECTED)
