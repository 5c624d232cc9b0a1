import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.outputs.examples import MODEL
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.atomic import replacing
from torch_adadmm.outputs.model import read_model, write_coefficients, write_model
from torch_adadmm.outputs.record import Record, read_record, write_record

# Written by the first release, for x = 1, 2, 3, 4 with y = 2x and alpha = 0.5. Never write these files anew.
VERSION_1 = Path(__file__).parent / "version_1"


def test_a_result_of_version_1_is_read():
    record = read_record(VERSION_1 / "result.json")
    assert (record.status, record.alpha, record.nonzeros, record.format_version) == ("converged", 0.5, 1, 1)
    assert record.objective == pytest.approx(0.9)
    assert sum(worker["rows"] for worker in record.workers) == 4


def test_a_model_of_version_1_is_read():
    model = read_model(VERSION_1 / "model.npz")
    assert (model.feature_names, model.classes, model.loss, model.link) == (["x"], None, "squared", "identity")
    assert [*model.coef, model.intercept] == pytest.approx([1.6, 1.0], abs=1e-3)


def test_todays_files_have_every_key_of_version_1(tmp_path):
    write_record(tmp_path / "result.json", Record("running"))
    write_model(tmp_path / "model.npz", MODEL)
    old, new = (json.loads((folder / "result.json").read_text()) for folder in (VERSION_1, tmp_path))
    assert old.keys() <= new.keys()
    with np.load(VERSION_1 / "model.npz") as old, np.load(tmp_path / "model.npz") as new:
        assert set(old) <= set(new)


@pytest.mark.parametrize("classes", [None, (-1.0, 1.0), ("no", "yes")])
def test_a_model_comes_back_as_it_was(tmp_path, classes):
    write_model(tmp_path / "model.npz", replace(MODEL, classes=classes))
    model = read_model(tmp_path / "model.npz")
    assert (model.classes, model.feature_names, model.loss) == (classes, MODEL.feature_names, "logistic")
    assert (model.coef.tolist(), model.intercept) == (MODEL.coef.tolist(), 1.0)


def test_coefficients_are_the_nonzero_ones_largest_first(tmp_path):
    write_coefficients(tmp_path / "coefficients.csv", MODEL)
    rows = list(csv.reader((tmp_path / "coefficients.csv").read_text(encoding="utf-8").splitlines()))
    assert rows == [["feature", "coefficient"], ['größe, "cm"', "-2.0"], ["age", "0.5"]]


def test_coefficients_name_their_class(tmp_path):
    model = replace(MODEL, coef=np.diag([1.0, 0, 2]), intercept=np.zeros(3), classes=(10.0, 20.0, 2.5))
    write_coefficients(tmp_path / "coefficients.csv", model)
    rows = csv.reader((tmp_path / "coefficients.csv").read_text(encoding="utf-8").splitlines())
    assert [row[0] for row in rows] == ["class", "10", "2.5"]


def test_figures_that_are_not_finite_become_null(tmp_path):
    write_record(tmp_path / "result.json", Record("diverged", objective=np.nan, resolved={"rho": np.inf}))
    content = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert (content["objective"], content["resolved"]) == (None, {"rho": None})


@pytest.mark.parametrize("read", [read_record, read_model])
@pytest.mark.parametrize("content", [b"", b"[1]", b'{"status": "ok"}', b"PK\x03\x04\xff"])
def test_a_foreign_file_is_named(tmp_path, read, content):
    (tmp_path / "foreign").write_bytes(content)
    with pytest.raises(InputError, match="foreign is damaged"):
        read(tmp_path / "foreign")


def test_a_newer_format_is_refused(tmp_path):
    write_record(tmp_path / "result.json", Record("converged", format_version=2))
    np.savez(tmp_path / "model.npz", format_version=5)
    with pytest.raises(InputError, match="newer release"):
        read_record(tmp_path / "result.json")
    with pytest.raises(InputError, match="newer release"):
        read_model(tmp_path / "model.npz")


def test_a_write_that_fails_leaves_the_old_file_alone(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="full"), replacing(tmp_path / "file") as file:
        file.write(b"half")
        raise OSError("full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
