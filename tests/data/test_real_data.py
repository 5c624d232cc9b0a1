import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_breast_cancer, load_diabetes, load_svmlight_file

from tests.data.reading import load
from tests.reference import public_file


@pytest.mark.parametrize(
    ("name", "classify"),
    [
        ("a9a.t", True),
        ("mushrooms", True),
        ("heart_scale", True),
        ("dna.scale", True),
        ("small_test.dat", True),
        ("abalone.libsvm", False),
        ("cpusmall.txt", False),
    ],
)
def test_a_public_libsvm_file_reads_as_in_scikit_learn(name, classify):
    features, target = load_svmlight_file(public_file(name))
    loaded = load(public_file(name), workers=3, classify=classify)
    assert_array_equal(loaded.target, target)
    ends = np.cumsum([len(shard.target) for shard in loaded.shards])
    for shard, end in zip(loaded.shards, ends, strict=True):
        assert abs(features[end - len(shard.target) : end] - shard.features).max() == 0


@pytest.mark.parametrize(
    ("name", "keys", "for_numpy", "target"),
    [
        ("winequality-red.csv", {}, {"delimiter": ";", "skiprows": 1}, -1),
        ("colon-cancer.txt", {"classify": True, "target": 0}, {}, 0),
        ("prostate.data", {"target": "lpsa", "drop": (0, "train")}, {"skiprows": 1, "usecols": range(1, 10)}, -1),
    ],
)
def test_a_public_table_reads_as_in_numpy(name, keys, for_numpy, target):
    table = np.loadtxt(public_file(name), **for_numpy)
    loaded = load(public_file(name), workers=3, **keys)
    assert_array_equal(loaded.features, np.delete(table, target, axis=1))
    assert_array_equal(loaded.target, table[:, target])


def test_without_a_path_a_classifier_gets_the_breast_cancer_data():
    data, loaded = load_breast_cancer(), load(None, workers=3, classify=True)
    assert_array_equal(loaded.features, data.data)
    assert_array_equal(loaded.target, data.target_names[data.target])


def test_without_a_path_a_regression_gets_the_diabetes_data():
    data, loaded = load_diabetes(), load(None, workers=2, drop=("age",))
    assert_array_equal(loaded.features, data.data[:, 1:])
    assert_array_equal(loaded.target, data.target)
    assert loaded.schema.feature_names() == data.feature_names[1:]
