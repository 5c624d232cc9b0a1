from datetime import UTC, datetime, time, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from tests.data.reading import load
from torch_adadmm.data.encoding import amounts, dates
from torch_adadmm.errors import InputError

MOMENTS = [datetime(1999, 12, 31, 23, 59), datetime(2024, 2, 29, 0, 5), datetime(2024, 3, 4, 12, 30)]


def days(moments):
    return [moment.replace(tzinfo=UTC).timestamp() / 86400 for moment in moments]


def column(folder, cells, **keys):
    (folder / "t").write_text("a\ty\n" + "".join(f"{cell}\t{at}\n" for at, cell in enumerate(cells)), "utf-8")
    loaded = load(folder / "t", **keys)
    return loaded.features[loaded.target.argsort(), 0].tolist()


@pytest.mark.parametrize("clock", ["", " %H:%M", "T%H:%M:%S.%fZ", " %I:%M %p"])
@pytest.mark.parametrize(
    "day", ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%y", "%y-%m-%d", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y"]
)
def test_every_spelling_of_a_moment_gives_the_same_number(tmp_path, day, clock):
    expected = MOMENTS if clock else [moment.replace(hour=0, minute=0) for moment in MOMENTS]
    assert column(tmp_path, [moment.strftime(day + clock) for moment in MOMENTS]) == days(expected)


@pytest.mark.parametrize("spelling", ["%Y-%m", "%m/%Y", "%b %Y", "%b-%y"])
def test_a_month_is_its_first_day(tmp_path, spelling):
    firsts = [datetime(moment.year, moment.month, 1) for moment in MOMENTS]
    assert column(tmp_path, [first.strftime(spelling) for first in firsts]) == days(firsts)


@pytest.mark.parametrize("spell", [datetime.isoformat, lambda moment: moment.strftime("%d %b %Y %H:%M %z")])
def test_a_zone_is_taken_off(tmp_path, spell):
    local = [moment.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=-3.5))) for moment in MOMENTS]
    assert column(tmp_path, map(spell, local)) == days(MOMENTS)


def test_a_time_of_day_is_a_fraction(tmp_path):
    assert column(tmp_path, ["06:00", "12:00 AM", "12:00:00 pm", "6 PM"]) == [0.25, 0, 0.5, 0.75]


@pytest.mark.parametrize("cell", ["2023-02-29", "13/13/2024", "10-14", "5012-03", "25:60", "13 pm", "May", "20240131"])
def test_what_is_no_date(cell):
    assert not dates.readings([cell])


def test_day_and_month_need_an_order_only_if_no_cell_shows_it(tmp_path):
    unclear = ["1/2/2024", "3/4/2024"]
    with pytest.raises(InputError, match=r"data\.date_order"):
        column(tmp_path, unclear)
    assert column(tmp_path, unclear, date_order="mdy") == days([datetime(2024, 1, 2), datetime(2024, 3, 4)])
    assert column(tmp_path, [*unclear, "13/4/2024"], workers=2)[0] == days([datetime(2024, 2, 1)])[0]


def test_parquet_types_give_what_text_does(tmp_path):
    stamps = pd.Series([*MOMENTS, None], dtype="datetime64[ns]")
    zoned = stamps.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    clocks = [time(6), time(12), time(18), None]
    frame = pd.DataFrame({"a": stamps, "b": zoned, "c": stamps.dt.date, "d": clocks, "y": range(4)})
    frame.to_parquet(tmp_path / "t")
    expected = np.column_stack([days(MOMENTS), days(MOMENTS), np.floor(days(MOMENTS)), [0.25, 0.5, 0.75]])
    assert load(tmp_path / "t", missing="zero").features.tolist() == [*expected.tolist(), [0] * 4]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1,200.50", "($3)", "-$4", "$ -", "7"], [1200.5, -3, -4, 0, 7]),
        (["1.200,50 €", "-3 €", "1\xa0000 €"], [1200.5, -3, 1000]),
        (["£1,200", "£35"], [1200, 35]),
        (["₹12,34,567", "₹5"], [1234567, 5]),
        (["15%", "1.1 %", "(7%)", "0"], [0.15, 0.011, -0.07, 0]),
    ],
)
def test_amounts(tmp_path, cells, expected):
    assert column(tmp_path, cells) == expected


@pytest.mark.parametrize("cells", [["$5", "€5"], ["15%", "15"], ["$5", "1$2"], ["$(5"], ["5", "6"], ["$1.5", "$1,5"]])
def test_what_is_no_column_of_amounts(cells):
    assert amounts.choose(amounts.readings(cells)) is None


@pytest.mark.parametrize("untidy", ["", ",,\n"])
def test_rows_without_a_target_go_and_other_gaps_are_filled(tmp_path, untidy):
    (tmp_path / "t").write_text(f'a,b,y\n1970-01-02,10%,"$1,000"\n{untidy}1970-01-09,90%,\n,NA,$2\n1970-01-04,30%,$3\n')
    loaded = load(tmp_path / "t", missing="mean", missing_target="drop")
    assert loaded.features.tolist() == [[1, 0.1], [2, 0.2], [3, 0.3]]
    assert loaded.target.tolist() == [1000, 2, 3]
    assert "1 row" in loaded.schema.description


@pytest.mark.parametrize(
    ("keys", "rows", "levels"),
    [
        ({}, 3, ("NA", "u", "v")),
        ({"missing": "mean", "missing_target": "drop"}, 3, ("NA", "u", "v")),
        ({"missing": "mean"}, 3, ("u", "v")),
        ({"missing": "drop"}, 2, ("u", "v")),
    ],
)
def test_na_is_a_level_except_where_the_first_release_trained_on_a_gap(tmp_path, keys, rows, levels):
    (tmp_path / "t").write_text("a,y\nu,1\nNA,2\nv,3\n")
    schema = load(tmp_path / "t", **keys).schema
    assert (schema.rows, schema.layout.levels) == (rows, (levels,))
