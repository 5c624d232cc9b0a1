import numpy as np
from scipy import sparse

from torch_adadmm.data import Rows
from torch_adadmm.problems.shards.row_keys import row_keys


def test_a_key_depends_on_its_row_alone_however_that_is_stored(monkeypatch):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(50, 4)) * (rng.random((50, 4)) < 0.3), rng.normal(size=50)  # with −0.0 and empty rows
    keys = row_keys(Rows(x, y))
    monkeypatch.setattr("torch_adadmm.problems.shards.row_keys.BLOCK", 10)
    assert np.array_equal(row_keys(Rows(sparse.csr_array(x[7:]), y[7:], np.ones(43))), keys[7:])
    assert np.array_equal(row_keys(Rows(np.nextafter(x, 2 * x), y))[:5], keys[:5])
    assert not len(row_keys(Rows(x[:0], y[:0])))


def test_rows_that_differ_in_a_sign_a_place_the_target_or_the_weight_have_other_keys():
    table = np.array(np.meshgrid(*[[-1.0, 0.0, 1.0, 2.0]] * 7)).reshape(7, -1).T
    assert len(set(row_keys(Rows(table[:, :5], table[:, 5], table[:, 6])))) == len(table)
