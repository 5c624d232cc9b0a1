import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.data.reading import load
from tests.reference import public_file
from torch_adadmm.data.formats.table import TableParser
from torch_adadmm.errors import InputError

WORDS = ["red", "dark blue", "a,b;c", 'say "no"', "grün", "two\nlines"]


def saved(names, rows, rng):
    """The table in a random dialect."""
    delimiter = str(rng.choice(list(",;\t |")))
    decimal = str(rng.choice(list(".,")))
    lines = [
        names,
        *([cell if isinstance(cell, str) else repr(cell).replace(".", decimal) for cell in row] for row in rows),
    ]
    labels = rng.choice(["none", "pandas", "R"])
    if labels != "none":
        lines = [[""] * int(labels == "pandas") + names] + [[at, *row] for at, row in enumerate(lines[1:], 1)]
    if labels == "pandas" and delimiter == " ":
        lines[0] = names
    if delimiter != " " and labels != "R" and rng.random() < 0.3:
        lines = [[*line, ""] for line in lines]
    for _ in range(rng.integers(3)):
        lines.insert(rng.integers(2, len(lines)), [""] * int(rng.choice([0, len(lines[-1])])))
    if rng.random() < 0.5:
        padding = [""] * (len(lines[-1]) - 1) * int(delimiter != " " and rng.integers(2))
        lines = [["Sales of 2024", *padding], [], *lines]
    text = io.StringIO()
    quoting = int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n"])).writerows(lines)
    return text.getvalue()


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("seed", range(40))
def test_a_random_table_reads_back_from_a_random_dialect(write, seed):
    rng = np.random.default_rng(seed)
    count, width = int(rng.integers(6, 25)), int(rng.integers(2, 6))
    values = rng.normal(size=(count, width)) * 10.0 ** rng.integers(-6, 7, size=width)
    words = rng.choice(WORDS, count).tolist()
    names = [f"Size {at}" for at in range(width - 1)]
    rows = [[*row[:-1], word, row[-1]] for row, word in zip(values.tolist(), words, strict=True)]

    loaded = load(write(saved([*names, "kind", "Price"], rows, rng)), int(rng.integers(1, 4)), target="PRICE")

    levels = sorted(set(words))
    assert loaded.schema.feature_names() == names + [f"kind={level}" for level in levels]
    assert_array_equal(loaded.features, np.column_stack([values[:, :-1], np.equal.outer(words, levels)]))
    assert_array_equal(loaded.target, values[:, -1])


@pytest.mark.parametrize(
    ("content", "keys", "said"),
    [
        ("a;b;y\n1,5;2000;3\n4;5;6\n", {}, "semicolons, decimal commas and a header"),
        ("a b y\n1,5 2000 3\n4,0 5 6\n", {}, "spaces, decimal commas"),
        ("a;b;y\n1,5;2.000,0;3\n4;5;6\n", {}, "thousands marks"),
        ("a;b;y\n1,500;2.000;3\n4;5;6\n", {"decimal": ","}, "decimal commas"),
        ('a,b,y\n1.5,"2,000",3\n4,5,6\n', {"decimal": "."}, "thousands marks"),
        ("a:b:y\n1.5:2000:3\n4:5:6\n", {"delimiter": ":"}, 'with ":"'),
        ("sep=;\na;b;y\n1.5;2000;3\n4;5;6\n", {}, "1 title line"),
        ("My own data\na b y\n1.5 2000 3\n4 5 6\n", {}, "1 title line"),
        ("Report,,\n,,\na,b,y\n1.5,2000,3\n,,\n4,5,6\n", {"missing": "mean"}, "1 title line"),
        ("# made by hand\n# a b y\n1.5 2000 3\n4 5 6\n", {}, "a header"),
        (",a,b,y\n0,1.5,2000,3\n1,4,5,6\n", {}, "column 0 only labels the rows"),
        ("Unnamed: 0,a,b,y\n0,1.5,2000,3\n1,4,5,6\n", {}, "column 0 only labels the rows"),
        ('"a" "b" "y"\n"Fiat 128" 1.5 2000 3\n"Volvo" 4 5 6\n', {}, "column 0 only labels the rows"),
        ("a,b,y\n1.5,2000,3,\n4,5,6,\n", {}, 'the target is column "y"'),
        (",a,b,y\n,1.5,2000,3\n,4,5,6\n", {}, "a header"),
    ],
)
def test_the_log_says_how_a_table_was_read(write, content, keys, said):
    loaded = load(write(content), **keys)
    assert loaded.schema.feature_names() == ["a", "b"]
    assert loaded.features.tolist() == [[1.5, 2000], [4, 5]]
    assert loaded.target.tolist() == [3, 6]
    assert said in loaded.schema.description


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;y\n1,500;1\n2,250;2\n", "data.decimal"),
        ("a;y\n1.500;1\n750;2\n", "data.decimal"),
        ("a;y\n1,5;1\n2,5;1\n2.5;2\n", 'line 4: column "a" holds "2.5".*data.decimal'),
        ("a,y\n1,5,3\n7,2,4\n", "line 2: 3 fields"),
        ("1,2\n3,4,5\n6,7,8\n", "line 2: 3 fields"),
        ("a,b\n1,2,3,4\n5,6,7,8\n", "line 1: this is no row of 4 fields"),
        ('a,b,y\n1,"u,2\n3,v,4\n5,w",6\n', "line 2: a quote is not closed"),
        ('a,b,y\n1,"u\nv",2\n,w,3\n', 'line 4: column "a" is empty'),
        ("a,y\n1,2\n3,4\na,y\n5,6\n", 'line 4: column "a" holds "a"'),
    ],
)
def test_an_unclear_table_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        load(write(content))


def test_a_header_of_numbers_can_be_stated(write):
    loaded = load(write("400,410,2020\n1,2,3\n"), header=True, target=2020)
    assert loaded.schema.feature_names() == ["400", "410"]


@pytest.mark.parametrize("header", ["", "size,shape,kind\n"])
def test_a_table_of_words_alone_keeps_its_first_row(write, header):
    loaded = load(write(header + "big,flat,p\nsmall,round,e\nbig,round,p\nsmall,flat,e\n"), classify=True)
    assert loaded.features.shape == (4, 4)


@pytest.mark.parametrize("content", ["a,y\n1.5,2\n", '"a";"b";"y"\n"1,5";"u";2\n;"v";3\n', "a  y\n 1.5 2\n"])
def test_a_tidy_table_is_never_read_cell_by_cell(write, monkeypatch, content):
    monkeypatch.delattr(TableParser, "_parse_cells")
    assert load(write(content), missing="mean").features[0, 0] == 1.5


def test_prostate_needs_no_word_about_its_row_numbers():
    loaded = load(public_file("prostate.data"), target="lpsa")
    assert loaded.schema.feature_names()[-3:] == ["pgg45", "train=F", "train=T"]
    assert loaded.schema.width == 10


@pytest.mark.parametrize("missing", ["refuse", "drop", "mean"])
def test_a_damaged_table_gives_finite_numbers_or_a_message(write, missing):
    rng = np.random.default_rng(list(missing.encode()))
    for _ in range(100):
        damaged = bytearray(saved(["a", "b", "y"], [[1.5, "u v", 2.0], [3.0, "w", 4.5]] * 2, rng).encode())
        for _ in range(rng.integers(1, 5)):
            at = rng.integers(len(damaged) + 1)
            damaged[at : at + rng.integers(8)] = [rng.choice(list(b'\n\r\t\x0c ,;|"#.-e09x\xff'))]
        path = write(damaged[: rng.choice([None, rng.integers(len(damaged))])])
        try:
            loaded = load(path, workers=2, missing=missing)
        except InputError as error:
            assert str(error).startswith(str(path)), damaged
        else:
            assert np.isfinite(loaded.features).all() and np.isfinite(loaded.target).all(), damaged
            assert loaded.features.shape == (loaded.schema.rows, len(loaded.schema.feature_names())), damaged
