import numpy as np
import pandas as pd
import pytest

from tests.data.reading import load
from torch_adadmm.errors import InputError

FRAME = pd.DataFrame(
    {
        "count": range(12),
        "size": np.float32([0.5, np.nan, 2] * 4),
        "kind": pd.Categorical(["u", "v", None] * 4),
        "new": [True, False] * 6,
        "y": [0, 1, 1] * 4,
    },
    index=list("abcdefghijkl"),
)


@pytest.mark.parametrize(
    ("workers", "classify", "missing"), [(1, False, "mean"), (5, True, "zero"), (13, False, "drop")]
)
def test_parquet_reads_as_the_same_csv(tmp_path, workers, classify, missing):
    FRAME.to_parquet(tmp_path / "p", row_group_size=5)
    FRAME.to_csv(tmp_path / "c")
    parquet, text = (load(tmp_path / name, workers, classify, missing=missing) for name in "pc")
    assert parquet.schema.feature_names() == list(map(str.lower, text.schema.feature_names()))
    assert parquet.features.tolist() == text.features.tolist()
    assert parquet.target.tolist() == text.target.tolist()
    assert parquet.schema.fingerprint == load(tmp_path / "p", 2, classify, missing=missing).schema.fingerprint


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": [1, None], "y": [1, 2]}, 'row 2: column "a" is empty'),
        ({"a": [1, 2], "y": ["u", "v"]}, 'row 1: column "y", the target, holds "u"'),
        ({"a": [["u"], ["v"]], "y": [1, 2]}, r"has the type list.*data.drop=\[a\]"),
        ({"a": [{"b": 1}] * 2, "y": [1, 2]}, "has the type struct"),
        ({"a": ["1.5", "2.5", "x"], "y": [1, 2, 3]}, 'row 3: column "a" holds "x"'),
    ],
)
def test_a_bad_column_is_named(tmp_path, columns, message):
    pd.DataFrame(columns).to_parquet(tmp_path / "p")
    with pytest.raises(InputError, match=message):
        load(tmp_path / "p", workers=2)


def test_a_damaged_file_gives_finite_numbers_or_a_message(write):
    clean, rng = FRAME.to_parquet(), np.random.default_rng(0)
    for _ in range(60):
        damaged = bytearray(clean)
        damaged[rng.integers(5, len(clean))] = rng.integers(256)
        path = write(damaged[: rng.choice([None, None, len(clean) // 2])])
        try:
            assert np.isfinite(load(path, missing="mean").features).all()
        except InputError as error:
            assert str(error).startswith(str(path))
