"""Offsets, exposures, groups and folds, in each format that has columns."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.data.reading import load
from torch_adadmm.errors import InputError

ROWS = np.arange(60)
TABLE = pd.DataFrame({"g": ROWS % 11 * 1.0, "a": ROWS, "o": -ROWS / 4, "e": ROWS + 0.5, "y": ROWS % 2})
FORMATS = ["csv", "parquet", "npy", "npz"]


def saved(table, folder, kind):
    path = folder / f"rows.{kind}"
    if kind == "csv":
        table.to_csv(path, index=False)
    elif kind == "parquet":
        table.to_parquet(path)
    elif kind == "npy":
        np.save(path, table.to_numpy(float))
    else:
        sparse.save_npz(path, sparse.csr_array(table.to_numpy(float)))
    return path


def joined(data, field):
    return np.concatenate([getattr(shard, field) for shard in data.shards])


@pytest.mark.parametrize("kind", FORMATS)
def test_each_role_stays_with_its_row_and_is_no_feature(tmp_path, small_blocks, kind):
    data = load(saved(TABLE, tmp_path, kind), 3, offset=2, exposure=-2, weight=3, fold=0)
    assert data.features.tolist() == ROWS[:, None].tolist()
    assert joined(data, "offsets") == pytest.approx(TABLE.o + np.log(TABLE.e))
    assert joined(data, "weights").tolist() == TABLE.e.tolist()
    assert joined(data, "folds").tolist() == TABLE.g.tolist()  # 10 sorts after 9


def test_a_group_has_one_number_on_every_worker_and_in_every_format(tmp_path):
    found = [joined(load(saved(TABLE, tmp_path, kind), 1 + at, group=0), "groups") for at, kind in enumerate(FORMATS)]
    found.append(joined(load(saved(TABLE.astype({"g": int}), tmp_path, "csv"), 2, group="g"), "groups"))
    assert all(groups.dtype == np.int64 and (groups == found[0]).all() for groups in found)
    assert pd.factorize(found[0])[0].tolist() == TABLE.g.tolist()


def test_groups_may_be_words_dates_and_numbers_beyond_a_float(write):
    labels = ["9007199254740992", "9007199254740993", "ann", "2024-01-02", "$5", '"1,5"', "ann", "9007199254740993"]
    data = load(write("g,a,y\n" + "".join(f"{label},1.5,2\n" for label in labels)), 3, group="g")
    assert pd.factorize(joined(data, "groups"))[0].tolist() == [0, 1, 2, 3, 4, 5, 2, 1]


def test_a_worker_without_rows_has_the_same_arrays(write):
    data = load(write("f,o,a,y\ntest,1,1,1\ndev,2,1,1\n"), 5, fold="f", offset="o")
    assert (joined(data, "folds").tolist(), joined(data, "offsets").tolist()) == ([1, 0], [1, 2])


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("role", ["offset", "exposure", "group", "fold"])
def test_an_empty_cell_drops_its_row_or_is_refused_and_is_never_filled(tmp_path, kind, role):
    path = saved(TABLE.assign(e=TABLE.e.where(ROWS != 40)), tmp_path, kind)
    assert 40 not in load(path, 2, missing="drop", **{role: 3}).features[:, 1]
    with pytest.raises(InputError, match=r"(line 42|row 41|row 40 \(from 0\)): column .*data.missing=drop"):
        load(path, 2, missing="mean", **{role: 3})


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(("role", "value"), [("exposure", -1), ("exposure", 0), ("offset", np.inf)])
def test_a_bad_number_is_found(tmp_path, kind, role, value):
    path = saved(TABLE.assign(e=TABLE.e.where(ROWS != 40, value), y=1 - TABLE.y), tmp_path, kind)
    with pytest.raises(InputError, match=r'rows.\w+, (line 42|row 41|row 40 \(from 0\)): column ("e"|3)'):
        load(path, 2, **{role: 3})


@pytest.mark.parametrize("kind", FORMATS)
def test_a_row_without_exposure_or_events_has_no_weight(tmp_path, kind):
    data = load(saved(TABLE.assign(e=TABLE.e.where(ROWS != 40, 0)), tmp_path, kind), exposure=3)
    assert joined(data, "weights").tolist() == (ROWS != 40).tolist() and np.isfinite(joined(data, "offsets")).all()


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("o,a,y\n1,1,1\nx,1,1\n", {"offset": "o"}, 'line 3: column "o", the offset, holds "x"'),
        ("o,a,y\n1,1,1\n", {"offset": "o", "exposure": 0}, 'data.exposure and data.offset both name column "o"'),
        ("o,a,y\n1,1,1\n", {"group": "o", "weight": 0}, "both name"),
        ("o,a,y\n1,1,1\n", {"exposure": "y"}, "the target"),
        ("o,a,y\n1,1,1\n", {"group": "o", "fold": "a"}, "Remove one"),
        ("o,a,y\n1,1,1\n1.0,2,1\n", {"fold": "o"}, "needs two folds"),
        ("o,a,y\n" + "".join(f"{row},1,1\n" for row in range(101)), {"fold": "o"}, "use data.group"),
        ("1 1:1\n", {"offset": 1}, "LIBSVM format, which has no column of offsets"),
    ],
    ids=range(8),
)
def test_what_cannot_work_is_refused(write, text, keys, message):
    with pytest.raises(InputError, match=message):
        load(write(text), 2, **keys)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_role_and_its_values_are_in_the_fingerprint(tmp_path, kind):
    choices = [{role: 3} for role in ("weight", "offset", "exposure", "group", "fold")]
    prints = []
    for table in (TABLE, TABLE.assign(e=TABLE.e[::-1].to_numpy())):
        path = saved(table, tmp_path, kind)
        prints += [load(path, **choice).schema.fingerprint for choice in choices]
    assert len(set(prints)) == 10
    assert load(path, 3, fold=3).schema.fingerprint == prints[-1]


def test_without_cross_validation_a_group_is_only_left_out(write):
    path = write("g,a,y\n,1,2\nx,3,4\n")
    assert load(path, group="g", cross_validated=False).schema == load(path, drop=("g",)).schema


@pytest.mark.parametrize(
    ("rates", "trials", "expected"),
    [
        (["0", "0.333", "0.5", "0.857"], [5, 3, 2, 7], True),
        (["0.00123", "0.333", "1"], [813, 3, 2], True),  # three significant digits
        (["0", "0.5", "1"], [3, 4, 5], True),
        ([f"{at / 30}" for at in range(30)], None, True),
        (["0", "0.5", "1"], None, False),
        (["0", "0.5", "1"], [300, 401, 500], False),
        (["0.25", "0.5", "0.75"], [1000.3, 2000.7, 999.1], False),
        (["0", "0.333", "0.5", "0.857"], [5, 3, 2, 8], False),
        (["0.25", "0.75"], [4, 4], False),
        (["0.5", "1", "1.5"], [2, 2, 2], False),
    ],
)
def test_proportions_are_told_from_classes(write, rates, trials, expected):
    rows = "".join(f"1,{count},{rate}\n" for count, rate in zip(trials or [1] * len(rates), rates, strict=True))
    for workers in (1, 3):
        data = load(write(f"a,n,y\n{rows}"), workers, True, weight=trials and "n", proportions=True)
        assert (data.schema.proportions, data.schema.classes is None) == (expected, expected)
        assert data.target.tolist() == list(map(float, rates))
