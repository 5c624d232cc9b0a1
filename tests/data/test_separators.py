import pytest

from tests.data.reading import load
from torch_adadmm.data.formats.table import TableParser
from torch_adadmm.errors import InputError

ROWS = '1.5   8\t"a  b"\n2.5  6\t"c\td"\n3.5 4 \t"a  b"\n'


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        "y   n   name\n" + ROWS,
        "y n\tname\n" + ROWS,
        "Three cars\ny\tn\tname\n" + ROWS,
        'y n name\n1.5\t8\t"a  b"\n2.5\t6\t"c\td"\n3.5\t4\t"a  b"\n',
        'y\tn\tname\n1.5\t8\t"a  b"\n2.5  6  "c\td"\n3.5\t4\t"a  b"\n',
    ],
)
def test_blanks_and_tabs_may_be_mixed(write, monkeypatch, text):
    monkeypatch.delattr(TableParser, "_parse_cells")  # the slow way
    loaded = load(write(text), target=0)
    assert loaded.schema.layout.levels == (("a  b", "c\td"),)
    assert loaded.features.tolist() == [[8, 1, 0], [6, 0, 1], [4, 1, 0]] and loaded.target.tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("text", "drop"),
    [
        ("home town\ty\nNew York\t1\nSan Jose\t2\nNew York\t3\n", ()),
        ("net sum\ty\n1 200.5\t1\n3 400.5\t2\n5 600.5\t3\n", ()),
        ("Two words\nn\ty\n4\t1\n5\t2\n7\t3\n", ()),
        ("place\tn\ty\n1.5 2.5\t4\t1\n3.5 4.5\t5\t2\n5.5 6.5\t7\t3\n", (0,)),
    ],
)
def test_blanks_within_the_cells_of_a_table_with_tabs_part_nothing(write, text, drop):
    loaded = load(write(text), drop=drop)
    assert loaded.schema.layout.delimiter == "\t" and loaded.target.tolist() == [1, 2, 3]


def test_a_quote_within_a_word_hides_no_blanks(write):
    loaded = load(write('1 2" "a  b" 3"\n2 2" "a b" 3"\n'), target=0, header=False)
    assert loaded.schema.layout.levels[1] == ("a  b", "a b")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b;y\n1,2,3\n4,5,6\n7,8,9\n", "line 1: these names are parted by semicolons, but the rows below by commas"),
        ("a\xa0b\xa0y\n1 2 3\n4 5 6\n7 8 9\n", 'line 1: this line names "y", but is no header of 3 .* plain blanks'),
        ("a b Y\n1,2,3\n4,5,6\n7,8,9\n", 'line 1: this line names "y", but is no header of 3 fields, parted by commas'),
        ("size,kind\nbig,kind\nsize,b\nbig,a\n", 'no column "y". Give data.target one of "size", "kind"'),
    ],
)
def test_a_refusal_does_not_deny_a_header_that_is_there(write, text, expected):
    with pytest.raises(InputError, match=expected):
        load(write(text), target="y", classify=True)


def test_a_title_with_a_colon_makes_no_libsvm_file(write):
    assert load(write("Saved on: Monday\na,b,c,y\n1,2,3,4\n5,6,7,8\n")).target.tolist() == [4, 8]


def test_a_stray_control_character_is_refused_with_its_line(write):
    with pytest.raises(InputError, match=r'line 42: it holds the control character "\\x1b"'):
        load(write("a,y\n" + "1,2\n" * 40 + "\x1b[0m3,4\n"))
