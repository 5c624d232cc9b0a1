import numpy as np
import pytest
from scipy import sparse

from tests.data.reading import load
from torch_adadmm.data.reading.new_rows import NewRows
from torch_adadmm.errors import InputError

NAN = np.nan
TABLE = np.array([[1, 0, 1, 1], [NAN, 0, 2, 0], [0, 6, 1, 1], [5, NAN, 3, 0], [0, 2, 1, 0]])
SAVERS = {
    "npy": np.save,
    "npz": lambda file, table: np.savez(file, X=table[:, :-1], y=table[:, -1]),
    "sparse": lambda file, table: sparse.save_npz(file, sparse.csr_array(table)),
}


@pytest.fixture(params=SAVERS)
def save(request, tmp_path):
    def save(table):
        with (tmp_path / "rows").open("wb") as file:
            SAVERS[request.param](file, table)
        return tmp_path / "rows"

    return save


def changed(row, column, value):
    table = TABLE.copy()
    table[row, column] = value
    return table


@pytest.mark.parametrize(
    ("missing", "expected"),
    [
        ("drop", [[1, 0], [0, 6], [0, 2]]),
        ("zero", [[1, 0], [0, 0], [0, 6], [5, 0], [0, 2]]),
        ("mean", [[1, 0], [16 / 6, 0], [0, 6], [5, 8 / 5], [0, 2]]),
    ],
)
def test_nan_is_an_empty_cell_in_training_and_in_new_rows(save, missing, expected):
    loaded = load(path := save(TABLE), workers=2, missing=missing, weight=2)
    np.testing.assert_allclose(loaded.features, expected)
    (rows,) = NewRows(path, loaded.schema.layout, loaded.schema.feature_names(), None, may_drop=True)
    np.testing.assert_allclose(sparse.csr_array(rows.features).toarray(), expected)


@pytest.mark.parametrize("classify", [False, True])
def test_rows_without_a_target_are_left_out_on_request(save, classify):
    path = save(changed(2, 3, NAN))
    with pytest.raises(InputError, match=r"row 2 \(from 0\): column 3 is NaN"):
        load(path, classify=classify, missing="mean")
    loaded = load(path, workers=5, classify=classify, missing="mean", missing_target="drop")
    assert loaded.target.tolist() == [1, 0, 0, 0] and loaded.features[1, 0] == 2


def test_infinity_is_no_gap(save):
    with pytest.raises(InputError, match=r"row 4 \(from 0\): column 1 is not a finite number"):
        load(save(changed(4, 1, np.inf)), missing="zero")


def test_no_row_of_a_prediction_is_dropped(save):
    schema = load(path := save(TABLE), missing="drop").schema
    with pytest.raises(InputError, match=r"row 1 \(from 0\): column 0"):
        list(NewRows(path, schema.layout, schema.feature_names(), None))
