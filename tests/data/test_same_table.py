"""One table, saved in many ways, gives the same rows, and so the same model."""

import csv
import io
from datetime import date, timedelta

import numpy as np
import pytest

from tests.data.reading import load, sorted_rows
from tests.data.workbooks import workbook
from torch_adadmm.data.reading.new_rows import NewRows
from torch_adadmm.errors import InputError

NAMES = ["größe", "town", "day", "price", "share", "y"]
TOWNS = ["São Paulo", "Köln, Süd", 'the "Hub"', None]
START = date(2023, 12, 25)
ROWS = [
    [None if at == 5 else at / 8 - 1, TOWNS[at % 4], START + timedelta(3 * at), 990.25 + 7 * at, at / 100, at + 0.5]
    for at in range(24)
]
ROWS[7][2] = ROWS[9][3] = None


def saved(delimiter=",", decimal=".", day="%Y-%m-%d", price="${:,.2f}", gap="", encoding="utf-8", rows=ROWS):
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")
    spellings = ["{}", "{}", f"{{:{day}}}", price, "{:.0%}", "{}"]

    def cell(at, value):
        if value is None:
            return "" if at == 1 else gap
        return spellings[at].format(value).translate({} if at in (1, 2) else marks)

    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter[0], quoting=csv.QUOTE_ALL if " " in delimiter else csv.QUOTE_MINIMAL)
    writer.writerows([NAMES, *([cell(*pair) for pair in enumerate(row)] for row in rows)])
    return file.getvalue().replace(delimiter[0], delimiter).encode(encoding)


WAYS = {
    "tabs in UTF-16": saved("\t", encoding="utf-16"),
    "pipes and NA": saved("|", gap="NA", encoding="utf-8-sig"),
    "blanks and tabs": saved("\t  ", gap="?"),
    "German": saved(";", ",", "%d.%m.%Y", "{:,.2f} $", encoding="cp1252"),
    "American": saved(day="%m/%d/%y"),
    "named months": saved(day="%b %d, %Y", price="{}"),
    "midnight": saved(day="%Y-%m-%d 00:00:00"),
    "workbook": workbook(Data=[["Sales"], [], NAMES, *ROWS]),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_way_of_saving_changes_nothing(write, way):
    plain, path = write(saved(), "plain"), write(WAYS[way])
    usual, other = load(plain, missing="mean"), load(path, workers=2, missing="mean")
    assert other.schema.feature_names() == usual.schema.feature_names()
    assert usual.features[1, :4].tolist() == [-0.875, 19719, 997.25, 0.01]
    assert sorted_rows(other.features, other.target) == sorted_rows(usual.features, usual.target)
    # A model that never met a currency sign takes none.
    for schema, new in [(usual.schema, path), (other.schema, plain if other.schema.layout.amounts[1:] else path)]:
        blocks = NewRows(new, schema.layout, schema.feature_names(), None)
        assert np.array_equal(np.vstack([rows.features.toarray() for rows in blocks]), usual.features)


def test_days_that_may_be_months_are_refused(write):
    rows = [row for row in ROWS if row[2] and row[2].day <= 12]
    with pytest.raises(InputError, match=r'(?s)column "day".*month'):
        load(write(saved(day="%d/%m/%Y", rows=rows)), missing="mean")
