import pytest

from tests.data.reading import load
from torch_adadmm.errors import InputError


@pytest.mark.parametrize(("header", "weight"), [("a,w,y\n", "w"), ("", 1)])
def test_weights_stay_with_their_rows_and_are_no_feature(write, small_blocks, header, weight):
    data = load(write(header + "".join(f"{row},{row / 2},7\n" for row in range(90))), workers=3, weight=weight)
    assert data.schema.width == 1
    assert all((2 * shard.weights == shard.features[:, 0]).all() for shard in data.shards)


def test_the_choice_of_weights_is_in_the_fingerprint(write):
    path = write("a,v,w,y\n1,2,3,4\n")
    choices = [{}, {"weight": "w"}, {"weight": "v"}, {"drop": ("w",)}]
    assert len({load(path, **choice).schema.fingerprint for choice in choices}) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("w,a,y\n1,1,1\n-1,1,1\n", 'line 3: column "w", the weight, holds "-1"'),
        ("w,a,y\nnan,1,1\n", "line 2: .* the weight"),
        ("w,a,y\n,1,1\n", "line 2: .* the weight, is empty"),
        ("w,a,y\n0,1,1\n0,2,1\n", "0 on every line"),
        ("a,y,w\n1,1,1\n", "data.weight names .* the target"),
        ("w,y\n1,1\n", "no column is left"),
        ("a,y\n1,1\n", "Give data.weight one of"),
        ("1 1:1\n", "no column of weights"),
    ],
)
def test_bad_weights_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        load(write(text), workers=2, weight="w")
