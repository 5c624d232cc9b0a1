import pytest

from tests.data.reading import load
from torch_adadmm.errors import InputError


@pytest.mark.parametrize(
    ("text", "columns", "names", "features"),
    [
        ("a,b,c\n1,2,3\n4,5,6\n", {}, ["a", "b", "c"], [[1, 2, 3], [4, 5, 6]]),
        ("1,2,3\n4,5,6\n", {}, ["x0", "x1", "x2"], [[1, 2, 3], [4, 5, 6]]),
        ("a,kind,c\n1,cat,3\n4,,6\n", {"target": "kind"}, ["a", "c"], [[1, 3], [4, 6]]),
        ("1,2,cat\n4,5,dog\n", {"target": -1, "drop": (0,)}, ["x1"], [[2], [5]]),
        ("1,2,cat\n4,5,dog\n", {"drop": (2,)}, ["x0", "x1"], [[1, 2], [4, 5]]),
        ("7 1:2\n-1 2:3\n", {}, ["x1", "x2"], [[2, 0], [0, 3]]),
    ],
)
def test_every_column_that_is_not_left_out_is_a_feature(write, text, columns, names, features):
    loaded = load(write(text), workers=2, supervised=False, **columns)
    assert loaded.schema.feature_names() == names
    assert loaded.features.tolist() == features
    assert loaded.target.tolist() == [0, 0]


def test_the_bundled_data_comes_without_its_target():
    loaded = load(None, supervised=False)
    assert loaded.features.shape == (442, 10)
    assert not loaded.target.any()


@pytest.mark.parametrize(
    ("columns", "message"), [({}, r"line 2.*data.drop=\[b\]"), ({"target": "b", "drop": ("a",)}, "no column is left")]
)
def test_bad_input_is_refused(write, columns, message):
    with pytest.raises(InputError, match=message):
        load(write("a,b\n1,cat\n2,3\n"), supervised=False, **columns)
