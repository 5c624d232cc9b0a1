import csv
import logging
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse

from torch_adadmm.outputs.selection import SELECTION_FILES, write_selection
from torch_adadmm.outputs.sheet import write_sheet
from torch_adadmm.run.result import Model, Selection

NAMES = ["$\\nosuch{$", "_id", "年齢"]
PATH = np.array([[0, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [3, 2, 0, 0, 0, -4.0]])


def write(folder, path=PATH):
    selection = Selection(np.array([1, 0.1, 0.01]), np.array([[4, 2, 1], [4, 4, 1.0]]), sparse.csr_array(path))
    model = Model(path[2].reshape(2, 3), np.zeros(2), ("a", "b"), NAMES, "logistic", "logit")
    write_selection(folder, selection, model, 0.01)


def test_the_path_names_its_largest_coefficients_as_plain_text(tmp_path, monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (figures.append(self), save(self, *a, **k)))
    write(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(SELECTION_FILES)
    labels = [text.get_text().strip() for text in figures[0].axes[0].get_legend().get_texts()]
    assert labels == ["年齢 (class b)", "\\$\\nosuch{\\$ (class a)", "_id (class a)", "chosen alpha, 0.01"]


def test_a_path_of_zeros_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    write(tmp_path, 0 * PATH)
    assert (tmp_path / "cv_path.png").exists()


def test_without_matplotlib_there_is_the_table_and_one_line(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with caplog.at_level(logging.INFO, "torch_adadmm"):
        write(tmp_path)
    (table,) = tmp_path.iterdir()
    expected = [[1, 4, 0, 0, 0, 0, 0], [0.1, 3, 2**0.5, 1, 0, 1, 0], [0.01, 1, 0, 3, 1, 0, 1]]
    np.testing.assert_allclose(np.loadtxt(table, delimiter=",", skiprows=1), expected)
    assert ["pip install matplotlib" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("cell", "is_formula"),
    [("=1+1", True), ("+a", True), ("-1+2", True), ("@a", True), ("\t=a", True), ("-1e-3", False), ("a=b", False)],
)
def test_no_cell_becomes_a_formula(tmp_path, cell, is_formula):
    write_sheet(tmp_path / "a.csv", [[cell, -2.5, None]])
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines())) == [["'" * is_formula + cell, "-2.5", ""]]
