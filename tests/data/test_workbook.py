import gzip
import re
import struct
from datetime import date, datetime, time, timedelta

import pytest
from openpyxl import Workbook

from tests.data.reading import load
from tests.data.workbooks import FIRST_SHEET, altered, workbook
from torch_adadmm.data import limits
from torch_adadmm.data.formats.sheet import sheet_text
from torch_adadmm.data.formats.textfile import TextFile
from torch_adadmm.data.reading.new_rows import NewRows
from torch_adadmm.errors import InputError

ROWS = [["a", "y"], [1, 2], [3, 4]]
OTHERS = [["a", "y"], [5, 6], [7, 8]]
BOOK = workbook(Data=ROWS)
SEVERAL = workbook(hidden=["Lists"], Blank=[], Lists=[["u"], ["v"]], Train=ROWS, **{"2024": OTHERS})
OLD_OFFICE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600)


def refusal(path, **options):
    with pytest.raises(InputError) as caught:
        load(path, **options)
    return str(caught.value)


def test_cells_are_written_as_text(write):
    values = [0.1, 2.0, True, "#DIV/0!", ' a, "b"\nc ', None, "é"]
    moments = [date(2024, 1, 2), datetime(2024, 1, 2, 3, 4, 5), time(6, 7), timedelta(hours=26)]
    text = TextFile(write(workbook(Data=[values, [], moments]))).sheet.text.decode()
    assert text == '0.1,2,TRUE,#DIV/0!,"a, ""b"" c",,é\n\n2024-01-02,2024-01-02T03:04:05,06:07:00,26:00:00,,,\n'


@pytest.mark.parametrize("workers", [1, 3])
def test_a_table_is_found_below_a_title_and_beside_a_margin(write, workers):
    rows = [[None, None, row, f"a; b {row % 2}", -row] for row in range(20)]
    path = write(workbook(Data=[[], [None, None, "Sales, by day"], [], [None, None, "n", "kind", "y"], *rows]))
    loaded = load(path, workers)
    assert loaded.schema.feature_names() == ["n", "kind=a; b 0", "kind=a; b 1"]
    assert loaded.features.tolist() == [[row, 1 - row % 2, row % 2] for row in range(20)]


def test_a_refusal_names_the_sheets_row(write):
    rows = [[], ["a", "b", "y"], *[[row, "two\nlines", 1] for row in range(9)], [], ["#N/A", "one", 2]]
    assert re.search(r'sheet "Data", row 13: column "a" holds "#N/A"', refusal(write(workbook(Data=rows)), workers=2))


def test_a_wrong_range_in_the_file_cuts_nothing_off(write):
    assert load(write(altered(BOOK, b'ref="A1:B3"', b'ref="A1:A2"'))).target.tolist() == [2, 4]


def test_a_formula_gives_its_saved_result(write):
    content = workbook(Data=[*ROWS, [5, "=A4+1"]])
    assert "cell B4 was saved without its result" in refusal(write(content), missing="drop")
    assert load(write(altered(content, b"<v />", b"<v>6</v>"), "saved")).target.tolist() == [2, 4, 6]


@pytest.mark.parametrize(("sheet", "first"), [(None, 2), ("train", 2), (2, 2), (-1, 6), (2024, 6), ("2024", 6)])
def test_a_sheet_is_chosen(write, sheet, first):
    loaded = load(write(SEVERAL), sheet=sheet)
    assert loaded.target[0] == first
    assert ('the sheet "Train" with a header (the first of 2' in loaded.schema.description) == (sheet is None)


def test_new_rows_come_from_the_training_sheet_if_it_is_there(write):
    schema = load(write(SEVERAL), sheet="2024").schema
    for content, expected in ((SEVERAL, [6, 8]), (BOOK, [2, 4]), ("a;y\n1;9\n", [9])):
        (rows,) = NewRows(write(content, f"new{expected[0]}"), schema.layout, ["a"], None)
        assert rows.target.tolist() == expected


@pytest.mark.parametrize(
    ("content", "sheet", "expected"),
    [
        (SEVERAL, "Test", 'no sheet "Test". Give data.sheet one of "Blank", "Lists", "Train", "2024"'),
        (SEVERAL, 4, "no sheet 4"),
        (SEVERAL, 0, 'sheet "Blank" is empty'),
        (workbook(Notes=[["Read me"]], Data=ROWS), None, '"Notes" is read, the first of 2 that hold data. Choose'),
        (b"1,2\n", 0, "Remove data.sheet"),
        (workbook(Blank=[]), None, "no sheet holds a value"),
        (BOOK[:-100], None, "damaged"),
        (altered(BOOK, b"</sheetData>", b""), None, "damaged workbook"),
        (altered(BOOK, b"<worksheet", b'<!DOCTYPE w [<!ENTITY e "e">]><worksheet'), None, "XML entities"),
        (altered(BOOK, b'<row r="3"', b'<row r="9999999999"'), None, "1,048,576 rows"),
        (workbook(Data=[*ROWS, *[[]] * 5000, {"XFD": 1}]), None, "reaches to cell XFD5004"),
        (gzip.compress(BOOK), None, "Unpack it first"),
        (OLD_OFFICE, None, "old .xls format"),
        (OLD_OFFICE + "EncryptedPackage".encode("utf-16-le"), None, "with a password"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_workbook_is_explained(write, content, sheet, expected):
    assert expected in refusal(write(content), sheet=sheet)


@pytest.mark.parametrize("understated", [False, True])
def test_the_unpacked_size_is_limited(write, monkeypatch, understated):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1 << 20)
    content = bytearray(altered(BOOK, b"</worksheet>", b"</worksheet>" + b" " * (3 << 20)))
    if understated:  # the size stands 22 bytes before the name in the central directory
        struct.pack_into("<I", content, content.rindex(FIRST_SHEET.encode()) - 22, 1000)
    assert "unpacks to more than the limit of 1 MB" in refusal(write(bytes(content)))


def test_the_text_of_shared_strings_is_limited(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1 << 20)
    sheet = Workbook().active
    for _ in range(40):
        sheet.append(["w" * 30_000, 1])
    with pytest.raises(InputError, match="more text than the limit"):
        sheet_text(sheet, "book")
