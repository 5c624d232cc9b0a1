import bz2
import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_svmlight_file

from tests.data.reading import load, sorted_rows


def random_text(rng):
    lines = ["1 1:1", "-1 2:1"]
    width, fill = rng.integers(1, 15), rng.random()
    for _ in range(rng.integers(30)):
        indices = np.flatnonzero(rng.random(width) < fill) + 1
        form = rng.choice(["", ".3f", "+.2E", ".0f"])
        pairs = [f"{index}:{rng.normal() * 10.0 ** rng.integers(-5, 6):{form}}" for index in indices]
        label = rng.choice(["1", "+1", "1.0", "-1", "2"])
        lines.append(rng.choice([" ", "\t", "  "]).join([label, *pairs]) + rng.choice(["", " "]))
    lines += [""] * rng.integers(3)
    ending = rng.choice(["\n", "\r\n"])
    return ending.join(rng.permutation(lines)) + rng.choice(["", ending])


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("seed", range(20))
def test_a_random_file_reads_as_in_scikit_learn(write, seed):
    rng = np.random.default_rng(seed)
    path = write(random_text(rng))
    features, target = load_svmlight_file(path, zero_based=False)

    loaded = load(path, workers=int(rng.integers(1, 8)), classify=seed % 2 == 0)

    assert_array_equal(loaded.features, features.toarray())
    assert_array_equal(loaded.target, target)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("suffix", "compress"), [("gz", gzip.compress), ("bz2", bz2.compress)], ids=["gz", "bz2"])
@pytest.mark.parametrize("seed", range(5))
def test_an_archive_gives_every_row_to_one_worker(write, suffix, compress, seed):
    path = write(compress(random_text(np.random.default_rng(seed)).encode()), f"train.{suffix}")
    features, target = load_svmlight_file(path, zero_based=False)

    loaded = load(path, workers=1 + seed)

    assert sorted_rows(loaded.features, loaded.target) == sorted_rows(features.toarray(), target)


def test_indices_may_come_in_any_order(write):
    loaded = load(write("1 9:3 2:5\n2 1:4\n"))
    (shard,) = loaded.shards
    assert shard.features.indices.tolist() == [1, 8, 0]
    assert shard.features.data.tolist() == [5, 3, 4]


def test_a_file_may_start_with_many_rows_that_hold_a_label_only(write):
    loaded = load(write("1\n" * 300 + "-1 2:7\n"), workers=3, classify=True)
    assert loaded.features.tolist() == [[0, 0]] * 300 + [[0, 7]]


def test_features_are_named_by_their_index(write):
    assert load(write("1 3:1\n")).schema.feature_names() == ["x1", "x2", "x3"]
