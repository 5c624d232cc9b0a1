from collections import Counter

import numpy as np
import pandas as pd
import pytest

from tests.data.reading import counting, load, sorted_rows
from torch_adadmm.data import Source, find_profile
from torch_adadmm.data.inference.distinct import LISTED
from torch_adadmm.errors import ColumnFaults


@pytest.fixture(autouse=True)
def short_head(monkeypatch):
    monkeypatch.setattr("torch_adadmm.data.formats.grid.SAMPLE_ROWS", 8)


def table(delimiter=",", **columns):
    rows = zip(*columns.values(), strict=True)
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [[name.strip("_") for name in columns], *rows])


def profile(path, workers=1, classify=False, **keys):
    return find_profile(Source(str(path), classify, **keys), counting(workers))


def faults(path, workers=2, **keys):
    with pytest.raises(ColumnFaults) as caught:
        load(path, workers, **keys)
    return caught.value


LATE = {
    "words after numbers": ["1"] * 10 + ["u", "v"] * 10,
    "words after nothing": [""] * 10 + ["u", "v"] * 10,
    "dates after nothing": [""] * 10 + ["2024-01-02", "2024-03-04"] * 10,
    "the day first": ["01/02/2024"] * 29 + ["13/02/2024"],
    "the month first": ["01/02/2024"] * 29 + ["02/13/2024"],
    "a sign after zeros": ["0"] * 10 + ["$5", "$7.50"] * 10,
    "a decimal comma": ["3"] * 29 + ["4,5"],
}


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("cells", LATE.values(), ids=LATE)
def test_a_kind_depends_on_neither_the_order_of_the_rows_nor_their_files(write, tmp_path, cells):
    def part(rows, name):
        return write(table(";", c=[cells[row] for row in rows], y=rows), name)

    early = load(part(range(29, -1, -1), "early"), missing="zero")
    part(range(10), "part0"), part(range(10, 30), "part1")
    for path, workers in (part(range(30), "late"), 3), (tmp_path / "part%d", 2), (tmp_path / "part*", 1):
        late = load(path, workers, missing="zero")
        assert late.schema.fingerprint == early.schema.fingerprint
        assert sorted_rows(late.features, late.target) == sorted_rows(early.features, early.target)


@pytest.mark.parametrize("step", [1, -1])
def test_a_bare_number_among_percentages_is_refused_early_or_late(write, step):
    error = faults(write(table(a=range(30), c=(["5%"] * 29 + ["15"])[::step], y=range(30))))
    assert error.keys == {"data.drop": ("c",)}


def test_a_clean_table_needs_no_count_of_its_cells(write, monkeypatch):
    monkeypatch.delattr("tests.data.reading.count_part")
    path = write(table(_=range(20), a=["$1", "$2"] * 10, d=["2024-01-02"] * 20, c=["u", "v"] * 10, y=range(20)))
    assert load(path, 2).schema.feature_names() == ["a", "d", "c=u", "c=v"]


def test_parquet_parts_of_different_types_are_read_alike(tmp_path):
    pd.DataFrame({"a": [1.5], "d": ["2 Jan 1970"], "y": [1]}).to_parquet(tmp_path / "p0")
    pd.DataFrame({"a": ["2.5"], "d": ["3 Jan 1970"], "y": [2]}).to_parquet(tmp_path / "p1")
    for path, workers in (tmp_path, 1), (tmp_path / "p%d", 2):
        assert load(path, workers).features.tolist() == [[1.5, 1], [2.5, 2]]


@pytest.mark.parametrize("labels", [range(20), [7 * row % 20 for row in range(20)], [f"n{row}" for row in range(20)]])
def test_row_labels_are_left_out_wherever_they_stand(write, labels):
    schema = load(write(table(a=[0.5] * 20, _=labels, y=range(20))), 2).schema
    assert schema.feature_names() == ["a"]
    assert "column 1 only labels the rows" in schema.description


def test_an_unnamed_column_that_fills_late_is_not_lost(write):
    error = faults(write(table(a=range(20), _=[""] * 19 + [0.5], y=range(20))))
    assert "line 21: column 1 has no name" in str(error)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("workers", [1, 3])
def test_one_refusal_names_every_column_and_its_keys_train(write, workers):
    columns = {
        "unused": ["?"] * 40,
        "age": [30] * 37 + ["", 31, "NA"],
        "id": [f"n{row}" for row in range(40)],
        "size": [*range(35), "big", *range(4)],
        "rooms": [1, 2] * 19 + ["more", 1],
        "day": ["01/02/2024"] * 40,
        "y": ["no", "yes"] * 10 + [""] + ["no"] * 19,
    }
    path = write(table(**columns).replace("\n", "\n\n", 1))
    error = faults(path, workers, drop=("unused",))
    for line, name in (40, "age"), (3, "id"), (38, "size"), (41, "rooms"), (3, "day"), (3, "y"), (23, "y"):
        assert f'line {line}: column "{name}"' in str(error)
    keys = {key.removeprefix("data."): value for key, value in error.keys.items()}
    assert keys.pop("problem") == "logistic"
    assert (keys["drop"], keys["categorical"]) == (("unused", "id", "size"), ("rooms",))
    assert load(path, workers, classify=True, **keys).schema.rows == 39


@pytest.mark.parametrize(
    "content", [table(a=range(30), y=[*range(29), "oops"]), table(id=[f"n{row}" for row in range(30)], y=range(30))]
)
def test_no_keys_are_offered_that_would_not_train(write, content):
    assert not faults(write(content)).keys


@pytest.mark.parametrize(("order", "day"), [("dmy", 31), ("mdy", 1)])
def test_the_order_of_a_date_can_be_stated(write, order, day):
    assert load(write("d,y\n01/02/1970,1\n"), date_order=order).features.tolist() == [[day]]


@pytest.mark.parametrize("workers", [1, 3])
def test_a_profile_counts_all_the_rows(write, workers):
    rng, rows = np.random.default_rng(0), 6000
    codes, many = rng.integers(-5, 900, rows), rng.integers(3000, size=rows) / 4
    notes, target = ["a b c", "d", "", "NA"] * (rows // 4), ["u", "v", ""] * (rows // 3)
    path = write(table(code=codes, many=many, id=range(rows), note=notes, odd=[1] * (rows - 1) + ["x"], y=target))

    found = profile(path, workers)

    code, several, identifier, note, odd = found.features
    assert dict(code.values) == Counter(codes.tolist())
    assert (code.whole, code.low, code.high) == (True, codes.min(), codes.max())
    assert several.distinct == pytest.approx(len(set(many)), rel=0.1) and several.distinct > LISTED
    assert (several.values, several.whole, several.all_distinct, identifier.all_distinct) == (None, False, False, True)
    assert (note.kind, note.empty, note.words) == ("text", rows / 2, 2)
    assert (odd.kind, odd.stray) == ("number", 1)
    assert (found.rows, found.target.empty, dict(found.target.values)) == (rows, 2000, {"u": 2000, "v": 2000})


def test_a_row_without_a_target_has_no_say(write):
    path = write("a,b,y\nTotal,,Na\n1,2,3\n4,,6\n")
    assert str(faults(path, 1, missing_target="drop")).startswith(f'{path}, line 4: column "b" is empty. ')
    assert profile(path, missing_target="drop").rows == 2


def test_other_formats_have_a_profile_of_the_target(write, tmp_path):
    np.savez(tmp_path / "a.npz", X=np.eye(3), y=["u", "v", "u"])
    assert profile(tmp_path / "a.npz", 2).target.values == (("u", 2), ("v", 1))
    assert profile(write("1 1:1\n-1 2:1\n+1 1:2\n"), 2).target.values == ((1, 2), (-1, 1))
