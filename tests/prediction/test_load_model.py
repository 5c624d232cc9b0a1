import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

from torch_adadmm import InputError, load_model
from torch_adadmm.data.layout import Layout
from torch_adadmm.outputs.model import write_model
from torch_adadmm.run.result import Model

X = np.array([[1.0, 0], [0, 1]])


def saved(folder, loss="logistic", link="logit", layout=None):
    names = layout.feature_names(2) if layout else ["a", "b"]
    write_model(folder / "model.npz", Model(np.array([2.0, -3]), np.array(1.0), (0.0, 1.0), names, loss, link), layout)
    return load_model(folder)


@pytest.mark.parametrize(
    "rows",
    [
        X.tolist(),
        sparse.coo_matrix(X),
        torch.tensor(X),
        pd.DataFrame(X),
        pd.DataFrame({"note": ["u", "v"], "b": [0, 1], "a": [1, 0]}),
    ],
)
def test_every_container_gives_the_same(tmp_path, rows):
    model = saved(tmp_path)
    assert model.decision_function(rows).tolist() == [3, -2]
    assert repr(model.predict(rows).tolist()) == "[1, 0]"
    assert model.predict_proba(rows)[:, 1] == pytest.approx(1 / (1 + np.exp([-3, 2])))


def test_a_libsvm_model_takes_a_sparse_matrix_of_any_width(tmp_path):
    model, wide = saved(tmp_path, layout=Layout("libsvm")), sparse.csr_array(np.ones((1, 3)))
    assert [model.decision_function(rows).item() for rows in (wide[:, :1], wide)] == [3, 0]
    assert wide.nnz == 3


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (pd.DataFrame({"a": [1], "c": [1]}), 'column "b"'),
        (X[:, :1], "shape"),
        (X * np.nan, "NaN"),
        ([["u"]], "numbers"),
    ],
)
def test_bad_rows_are_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        saved(tmp_path).predict(rows)


def test_an_svm_has_no_probabilities(tmp_path):
    with pytest.raises(InputError, match="no probabilities"):
        saved(tmp_path, "hinge", "identity").predict_proba(X)
