import numpy as np
import pytest
from scipy.sparse import issparse

from tests.data.reading import load
from torch_adadmm.errors import InputError

GAPS = "a,kind,y\n1,u,1\n,v,2\n5,NA,3\n9,u,4\n"


def column(cells):
    return "c,y\n" + "".join(f'"{cell}",1\n' for cell in cells)


@pytest.mark.parametrize(("levels", "sparse"), [(2, False), (20, True)])
def test_all_workers_get_the_levels_of_all(write, levels, sparse):
    loaded = load(write(column(f"w{level:02}" for level in range(levels) for _ in range(3))), workers=4)
    assert loaded.features.tolist() == np.repeat(np.eye(levels), 3, axis=0).tolist()
    assert [issparse(shard.features) for shard in loaded.shards] == [sparse] * 4


def test_sparse_levels_have_narrow_indices(write):
    loaded = load(write(column(f"w{level:02}" for level in range(20) for _ in range(3))), workers=4)
    assert [shard.features.indices.dtype for shard in loaded.shards] == [np.int32] * 4


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([f"id{row}" for row in range(30)], "looks like identifiers"),
        (["1", "2", "oops", "4"], 'line 4: column "c" holds "oops"'),
        (["unknown"] * 9 + ["1", "2"], 'line 2: column "c" holds "unknown"'),
        (["unknown"] * 2100 + ["1", "2"], 'line 2: column "c" holds "unknown"'),
        (["$5", "6%"] * 3, 'column "c"'),
        (["2024-13-32"] * 3, 'holds "2024-13-32"'),
    ],
)
def test_a_doubtful_text_column_is_encoded_only_on_request(write, cells, message):
    path = write(column(cells))
    with pytest.raises(InputError, match=rf"{message}.*data.drop=\[c\].*data.categorical=\[c\]"):
        load(path, workers=2)
    assert load(path, workers=2, categorical=("c",)).schema.feature_names() == [f"c={x}" for x in sorted(set(cells))]


@pytest.mark.parametrize("workers", [1, 4])
def test_levels_have_a_limit(write, monkeypatch, workers):
    monkeypatch.setattr("torch_adadmm.data.encoding.one_hot.MAX_LEVELS", 10)
    with pytest.raises(InputError, match=r"more than 10 different values.*data.drop=\[c\]"):
        load(write(column(range(20))), workers, categorical=("c",))


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("untidy", ["", ",,\n"])
@pytest.mark.parametrize(
    ("missing", "features", "said"),
    [
        ("drop", [[1, 1], [9, 1]], "2 rows with an empty cell left out"),
        ("mean", [[1, 1, 0], [5, 0, 1], [5, 0, 0], [9, 1, 0]], "2 empty cells filled with the column's mean"),
        ("zero", [[1, 1, 0], [0, 0, 1], [5, 0, 0], [9, 1, 0]], "2 empty cells filled with 0"),
    ],
)
def test_gaps_are_dropped_or_filled_alike_on_any_split(write, workers, untidy, missing, features, said):
    loaded = load(write(GAPS + untidy), workers, missing=missing)
    assert loaded.features.tolist() == features
    assert said in loaded.schema.description


def test_the_mean_counts_the_weights(write):
    assert load(write("a,w,y\n0,3,1\n4,1,1\n,1,1\n"), 2, missing="mean", weight="w").features[2, 0] == 1


def test_the_way_of_filling_is_in_the_fingerprint(write):
    assert len({load(write(GAPS), missing=way).schema.fingerprint for way in ("drop", "mean", "zero")}) == 3


@pytest.mark.parametrize(
    ("content", "missing", "message"),
    [
        (GAPS, "refuse", 'line 3: column "a" is empty.*data.missing'),
        ("c,y\nu,1\n,2\n", "refuse", 'line 3: column "c" is empty.*data.missing'),
        ("a,y\n1,2\n3,\n", "mean", "line 3: .* the target, is empty.*data.missing_target=drop"),
        ("a,y\n1,2\ninf,3\n", "mean", 'line 3: column "a" holds "inf"'),
        ("a,b,y\n1,,2\n,1,3\n", "drop", "every row has an empty cell"),
    ],
)
def test_other_gaps_are_refused(write, content, missing, message):
    with pytest.raises(InputError, match=message):
        load(write(content), missing=missing)
