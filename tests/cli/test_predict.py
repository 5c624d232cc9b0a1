import csv
import subprocess
import sys

import numpy as np
import pytest

from tests.data.workbooks import workbook
from torch_adadmm.data.formats.libsvm import LibsvmParser
from torch_adadmm.data.layout import Layout
from torch_adadmm.outputs.model import write_model
from torch_adadmm.run.result import Model

NAMED = Layout("table", 4, ("id", "a", "y", "b b"), 2, (0,), ",")
HEADERLESS = Layout("table", 4, None, 2, (0,), ",")
LIBSVM = Layout("libsvm")


@pytest.fixture
def given(here):
    """Saves a model whose score is a + 10·b + 1, and a file for it."""

    def save(text, layout=NAMED, link="identity", classes=None, coef=(1.0, 10.0), intercept=1.0):
        names = layout.feature_names(np.shape(coef)[-1])
        model = Model(np.array(coef), np.array(intercept), classes, names, "any", link)
        write_model(here / "model.npz", model, layout)
        (here / "new").write_text(text)

    return save


def columns(text):
    return {name: cells for name, *cells in zip(*csv.reader(text.splitlines()), strict=True)}


@pytest.mark.parametrize(
    ("layout", "text", "scored"),
    [
        (NAMED, "id,a,y,b b\nu,1,22,2\nv,3,4,0\n", True),
        (NAMED, 'y;b b;note;a\n22;2;"x;y";1\n\n4;0;;3\n', True),
        (NAMED, ",b b,a\n0,2,1\n1,0,3\n", False),
        (NAMED, "a,b b,y\n1,2,\n3,0,?\n", False),
        (NAMED, "1,2\n3,0\n", False),
        (HEADERLESS, "u,1,22,2\nv,3,4,0\n", True),
        (HEADERLESS, "u,1,2\nv,3,0\n", False),
        (HEADERLESS, "1 2\n3 0\n", False),
        (HEADERLESS, "x3,x1\n2,1\n0,3\n", False),
        (HEADERLESS, "id,a,y,b\nu,1,22,2\nv,3,4,0\n", True),
        (LIBSVM, "22 1:1 2:2 900:5\n4 1:3\n", True),
        (LIBSVM, "22 1:21\n4 1:3\n", True),
        (LIBSVM, "? 1:1 2:2\n? 1:3\n", False),
        (LIBSVM, "1,2\n3,0\n", False),
    ],
)
def test_the_columns_are_found(given, predict, layout, text, scored):
    given(text, layout)
    code, out, err = predict(". new")
    assert (code, out) == (0, "prediction\n22.0\n4.0\n"), err
    assert (err == "R² 1 on 2 rows\n") == scored


@pytest.mark.parametrize("text", ["my x\n1\n2\n", "1\n2\n"])
def test_a_table_of_one_column(given, predict, text):
    given(text, Layout("table", 2, ("my x", "y"), 1, (), ","), coef=[2.0])
    assert predict("model.npz new") == (0, "prediction\n3.0\n5.0\n", "")


def test_rows_keep_their_order_over_many_blocks(given, predict, here, monkeypatch):
    monkeypatch.setattr(LibsvmParser, "block_bytes", 50)
    monkeypatch.setattr("torch_adadmm.prediction.table.AT_ONCE", 7)
    given("0\n" + "".join(f"{'?' if row == 30 else 0} 1:{row}\n" for row in range(1, 60)), LIBSVM)
    code, out, err = predict(". new --output out.csv")
    assert (code, out) == (0, "")
    assert "no score" in err and "line 31" in err
    assert columns((here / "out.csv").read_text()) == {"prediction": [f"{row + 1.0}" for row in range(60)]}


@pytest.mark.parametrize(("classes", "labels"), [((-1.0, 1.0), ["-1", "1"]), (("no", "yes, sir"), ["no", "yes, sir"])])
def test_a_classifier_gives_the_users_labels(given, predict, classes, labels):
    given(f'a,b b,y\n-9000,0,{labels[0]}\n0,0,"{labels[1]}"\n0,0,7\n', link="logit", classes=classes)
    _, out, err = predict(". new")
    found = columns(out)
    assert found["prediction"] == [*labels, labels[1]]
    assert list(map(float, found[f"probability_{labels[1]}"][:2])) == pytest.approx([0, 1 / (1 + np.exp(-1))])
    assert err == 'accuracy 1, AUC 1 on 2 rows; the model does not know 1 of the labels, such as "7"\n'


def test_poisson_gives_means_and_sparse_pca_scores(given, predict):
    given("0,0\n", link="log")
    assert float(*columns(predict(". new").out)["prediction"]) == pytest.approx(np.e)
    given("a,b\n3,4\n", Layout("table", 2, ("a", "b"), None), coef=np.eye(2), intercept=[-1.0, 0])
    assert predict(". new") == (0, "prediction,component_1\n2.0,4.0\n", "")


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        (". new", "a,y\n1,2\n", 'new lacks the column "b b"'),
        (". new", "p,q\n1,2\n", 'lacks the columns "a", "b b"'),
        (". new", "a,a,b b\n1,2,3\n", '"a" 2 times'),
        (". new", "1,2,3,4,5\n", "no header, and 5 columns"),
        (". new -o out.csv", "a,b b,y\n1,2,?\n1,,3\n", 'line 3: column "b b" is empty'),
        (". new", "1 1:2\n", "trained on a table"),
        (". new", "a,b b\n", "no rows"),
        (". new", "", "is empty"),
        (". nothing", "", "nothing: no such file"),
        ("nothing new", "", "nothing: no such file"),
        ("line.csv new", "", "not a model"),
        ("empty new", "", "holds no model.npz"),
        ("newer.npz new", "", "newer release"),
        (". new -o new", "1,2\n", "is an input"),
        (". new -o no/such.csv", "1,2\n", "cannot be written"),
        (".", "", "DATA"),
    ],
)
def test_bad_input_gets_one_message(given, predict, here, line, text, message):
    given(text)
    (here / "empty").mkdir()
    np.savez(here / "newer.npz", format_version=5)
    code, out, err = predict(line)
    (complaint,) = err.splitlines()
    assert (code, out, (here / "out.csv").exists()) == (2, "", False)
    assert message in complaint


def test_torch_is_not_imported(given):
    given("1,2\n")
    command = [sys.executable, "-X", "importtime", "-m", "torch_adadmm.cli.predict", ".", "new"]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert ended.stdout == "prediction\n22.0\n"
    assert "torch" not in {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}


def test_a_workbooks_sheet_is_chosen(given, predict, here):
    given("")
    (here / "new").write_bytes(workbook(One=[["a", "b b"], [1, 2]], Two=[["a", "b b"], [3, 0]]))
    for option, expected in (("", 22), ("--sheet 1", 4), ("--sheet two", 4)):
        _, out, err = predict(f". new {option}")
        assert list(map(float, columns(out)["prediction"])) == [expected]
        assert ('The sheet "One" is read' in err) == (not option)
