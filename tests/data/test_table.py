import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.data.reading import load


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t", " ", "   "])
@pytest.mark.parametrize("seed", range(4))
def test_a_random_table_reads_back_exactly(write, delimiter, seed):
    rng = np.random.default_rng([seed, *delimiter.encode()])
    header, classify = seed % 2 == 0, seed % 4 < 2
    rows, columns = int(rng.integers(2, 25)), int(rng.integers(3, 8))
    values = rng.normal(size=(rows, columns)) * 10.0 ** rng.integers(-8, 9, size=columns)
    target, dropped, *kept = rng.permutation(columns).tolist()
    cells = values.astype(object)
    cells[:, dropped] = "text"
    if classify:
        cells[:, target] = ["yes", "no", *rng.choice(["yes", "no", "süß"], rows - 2).tolist()]
    names = [f"c{position}" for position in range(columns)]
    ending = str(rng.choice(["\n", "\r\n"]))
    lines = [delimiter.join(map(str, row)) for row in [names] * header + cells.tolist()]
    path = write(ending.join(lines) + ending * rng.integers(3))
    key = names if header else range(columns)

    loaded = load(path, int(rng.integers(1, 8)), classify, target=key[target], drop=(key[dropped],))

    assert_array_equal(loaded.features, values[:, sorted(kept)])
    assert loaded.target.tolist() == cells[:, target].tolist()
    assert loaded.schema.feature_names() == [f"{'c' if header else 'x'}{position}" for position in sorted(kept)]


@pytest.mark.parametrize(
    "content",
    [
        "a,b,y\n1,2,3\n4,5,6\n",
        "\ufeffa,b,y\n1,2,3\n4,5,6",
        '"a";"b";"y, in kg"\n"1";"2";"3"\n4;5;6\n',
        "\n\na,b,y\n\n1,2,3\n  \n4,5,6\n\n",
        "  a   b \ty\n  1   2   3 \n +4  5.  .6e1\n",
        gzip.compress(b"a,b,y\n1,2,3\n4,5,6\n", mtime=0),
    ],
    ids=["plain", "byte order mark", "quotes", "blank lines", "aligned", "gzip"],
)
def test_the_target_is_the_last_column_however_the_table_is_written(write, content):
    loaded = load(write(content))
    assert loaded.schema.feature_names() == ["a", "b"]
    assert loaded.features.tolist() == [[1, 2], [4, 5]]
    assert loaded.target.tolist() == [3, 6]


@pytest.mark.parametrize(
    ("content", "classify", "header"),
    [
        ("1,2,yes\n3,4,no\n5,6,no\n", True, False),
        ("400,410,kind\n3,4,0\n5,6,1\n", True, True),
        ("0,1,2,kind\n1,3,4,yes\n1,5,6,no\n", True, True),
        ("2019,2020,price\n3,4,5\n", False, True),
        ("0,1,2\n0.5,4,5\n", False, True),
        ("0,1,2\n3,4,5\n", False, False),
    ],
)
def test_a_first_line_with_numbers_is_told_from_a_row(write, content, classify, header):
    assert load(write(content), classify=classify).schema.rows == content.count("\n") - header


def test_a_negative_position_counts_from_the_end(write):
    loaded = load(write("1,2,3\n4,5,6\n"), target=-2, drop=(-1,))
    assert loaded.features.tolist() == [[1], [4]]
    assert loaded.target.tolist() == [2, 5]


def test_quotes_and_blanks_are_no_part_of_a_label(write):
    loaded = load(write('x,y\n1,"not ill"\n2, not ill\n3, "ill"\n4,ill \n'), classify=True)
    assert loaded.target.tolist() == ["not ill", "not ill", "ill", "ill"]
