import bz2
import gzip
import re

import numpy as np
import pytest

from tests.data.reading import load
from torch_adadmm.errors import InputError


def refusal(path, **settings):
    with pytest.raises(InputError) as caught:
        load(path, **settings)
    return str(caught.value)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:nan", 'column 2 holds "nan". Make it a finite number'),
        ("1 2:-inf", 'column 2 holds "-inf"'),
        ("1 2:1e999", 'column 2 holds "1e999"'),
        ("1 2:abc", 'column 2 holds "abc"'),
        ("1 2:", '"2:" is not an index:value pair'),
        ("1 2", '"2" is not an index:value pair'),
        ("1 2:3:4", '"2:3:4" is not an index:value pair'),
        ("1 -2:3", '"-2:3" is not an index:value pair'),
        ("1 1000000000000:1", '"1000000000000:1" has an index above'),
        ("1 2:3 2:4", "column 2 appears twice"),
        ("1:2 2:3", 'the line starts with "1:2"'),
        ("nan 2:3", 'the label is "nan"'),
        ("1,2 2:3", 'the label is "1,2"'),
        ("END", 'the label is "END"'),
    ],
)
@pytest.mark.parametrize("classify", [False, True])
def test_a_bad_libsvm_line_is_named(write, line, cause, classify):
    path = write(f"1 1:1 2:1\n-1 1:2\n{line}\n")
    assert refusal(path, workers=2, classify=classify).startswith(f"{path}, line 3: {cause}")


@pytest.mark.parametrize(
    ("line", "classify", "cause", "way_out"),
    [
        (b"n/a,2,1", False, 'column "age" holds "n/a"', "data.drop=[age]"),
        (b"NaN,2,1", False, 'column "age" holds "NaN"', "finite number"),
        (b"1,inf,1", False, 'column "net pay" holds "inf"', "data.drop=[1]"),
        (b",2,1", False, 'column "age" is empty', "Fill it"),
        (b"1,2", False, "2 fields where the first line has 3", "parted by commas"),
        (b"1,2,3,4", False, "4 fields where the first line has 3", "parted by commas"),
        (b'1,2,"yes', True, "a quote is not closed", "in pairs"),
        (b"1,2,yes", False, 'column "y", the target, holds "yes"', "problem=logistic"),
        (b"1,2,nan", False, 'column "y", the target, holds "nan"', "remove the line"),
        (b"1,2,nan", True, 'column "y", the target, holds "nan"', "remove the line"),
        (b"1,2,", True, 'column "y", the target, is empty', "remove the line"),
        (b"1,2,NA", True, 'column "y", the target, holds "NA"', "rename the class"),
        (b"1,2,?", True, 'column "y", the target, holds "?"', "rename the class"),
    ],
)
@pytest.mark.parametrize("below", [b"", b"5,6,1\n"], ids=["last", "inner"])
def test_a_bad_table_line_is_named(write, line, classify, cause, way_out, below):
    path = write(b"age,net pay,y\n1,2,0\n" + line + b"\n" + below)
    message = refusal(path, classify=classify)
    assert message.startswith(f"{path}, line 3: {cause}")
    assert way_out in message


@pytest.mark.parametrize(
    ("content", "settings", "expected"),
    [
        ("", {}, "is empty"),
        ("x,y\n", {}, "holds no rows"),
        ("1\n2\n", {}, "a target but no features"),
        ("y\n1\n", {}, "line 1: only one field"),
        ("nan,1,2\n1,2,3\n", {}, 'line 1: column 0 holds "nan"'),
        ("1 1:1\n2 3\n3 4\n", {}, 'line 2: "3" is not an index:value pair'),
        (gzip.compress(b"1 1:2\n" * 99, mtime=0)[:-9], {}, "damaged gzip archive"),
        (bz2.compress(b"1 1:2\n" * 99)[:-9], {}, "damaged bzip2 archive"),
        ("1 1:1\n+1 1:2\n", {"classify": True}, "a single class, 1,"),
        ("x,y\n1,yes\n2,yes\n", {"classify": True}, 'column "y", the target, holds a single class, "yes"'),
        ("".join(f"1,{row}.5\n" for row in range(30)), {"classify": True}, "Use problem=lasso"),
        ("".join(f"1,id{row}\n" for row in range(60)), {"classify": True}, "looks like identifiers"),
        ("x,y\n1,2\n", {"target": "z"}, 'no column "z". Give data.target one of "x", "y"'),
        ("x,y\n1,2\n", {"drop": (2,)}, "no column 2. Give data.drop a position from 0 to 1"),
        ("1,2\n", {"target": "y"}, "is read without a header"),
        ("x,x,y\n1,2,3\n", {"target": "x"}, 'several columns "x"'),
        ("x,y\n1,2\n", {"drop": ("y",)}, 'leaves out column "y", the target'),
        ("x,y\n1,2\n", {"drop": ("x",)}, "no column is left"),
        ("1 1:2\n", {"drop": (1,)}, "Remove data.target and data.drop"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_an_unusable_file_is_refused_by_name(write, content, settings, expected):
    path = write(content)
    message = refusal(path, workers=2, **settings)
    assert message.startswith(str(path))
    assert expected in message


def test_a_path_that_is_no_file_is_refused(write, tmp_path):
    write("1,2\n", "part0")
    assert refusal(tmp_path / "absent") == f"{tmp_path / 'absent'}: no such file. Correct data.path."
    assert "none matches it as a pattern" in refusal(tmp_path / "*.csv")
    (tmp_path / "empty").mkdir()
    assert "holds no data files" in refusal(tmp_path / "empty")
    assert "part1: no such file for worker 1" in refusal(tmp_path / "part%d", workers=2)


@pytest.mark.parametrize(
    ("other", "expected"),
    [("b,a,y\n1,2,3\n", 'has column "b"'), ("a,y\n1,2\n", "has 3 columns"), ("1 1:2\n", "as LIBSVM format")],
)
def test_files_of_different_workers_must_have_the_same_columns(write, tmp_path, other, expected):
    write("a,b,y\n1,2,3\n", "part0")
    write(other, "part1")
    assert expected in refusal(tmp_path / "part%d", workers=2)


def test_the_bundled_data_keeps_its_target():
    assert "Remove data.target" in refusal(None, target="age")


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("good", "bad"), [("1 1:0.5 3:2", "1 1:nan"), ("1,0.5,2", "1,nan,2")])
@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("seed", range(4))
def test_the_line_number_is_that_of_the_whole_file(write, good, bad, pack, seed):
    rng = np.random.default_rng(seed)
    lines = rng.choice([good, good, ""], 80).tolist()
    at = rng.integers(len(lines))
    lines[at] = bad
    path = write(pack(rng.choice(["\n", "\r\n"]).join(lines).encode()))
    assert refusal(path, workers=1 + seed).startswith(f"{path}, line {at + 1}: ")


@pytest.mark.parametrize(
    "clean", [b"1 1:0.5 3:2\n-1 2:1e3\n1\n-1 4:7\n", b"a,b,y\n1,2.5,no\n3,4,yes\n5,6,no\n", b"1 2 0\n3 4 1\n5 6 0\n"]
)
def test_a_damaged_file_gives_finite_numbers_or_a_message(write, clean):
    rng = np.random.default_rng(0)
    for _ in range(60):
        damaged = bytearray(clean)
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(damaged))
            damaged[at : at + rng.integers(3)] = [rng.choice(list(b'\n\r\t\x0c\x00 ,;:"#.-+e09x\xff'))]
        path = write(damaged)
        try:
            loaded = load(path, workers=2, classify=True)
        except InputError as error:
            assert re.fullmatch(rf"(?s){re.escape(str(path))}.+\.\s+[A-Z].+\.", str(error)), damaged
        else:
            assert np.isfinite(loaded.features).all(), damaged
            assert loaded.features.shape == (loaded.schema.rows, loaded.schema.width), damaged
