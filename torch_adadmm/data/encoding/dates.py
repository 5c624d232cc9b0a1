"""Dates and times as numbers: days since 1970 in UTC, with the time of day as the fraction.

A column is read in one of the READINGS. To find which, intersect the `readings` of the distinct cells of each block
and each worker, in any order, and `choose` from what is left:

    fitting = readings(cells_here) & readings(cells_there)  # empty: the column is not one of dates
    reading = choose(fitting, order)  # None, though some fit: day and month cannot be told apart
"""

import re
from collections.abc import Collection, Iterable
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

from torch_adadmm.data.cells import is_missing

ORDERS = ("dmy", "mdy")
# "any" fits the cells that are the same day in every order, such as 2024-01-02, 2 Jan 2024 and 5/5/2024.
# "ymd" adds those that start with a year of two digits. "time" is a time of day alone, or a duration.
READINGS = frozenset({"any", *ORDERS, "ymd", "time"})
MICROSECONDS_A_DAY = 86_400_000_000

_DAYS = READINGS - {"time"}
_NO_DAYS = dict.fromkeys(_DAYS, 0)
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_LONGEST = 64
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {key: at for at, name in enumerate(_NAMES.split(), 1) for key in (name, name[:3])} | {"sept": 9}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?|\d{8}T\d{6}Z?", re.ASCII)
_CLOCK = re.compile(
    r"(?:^|,? (?:at )?|(?<=\d)t)(\d\d?)(?=:| ?[ap]\.?m)(?::([0-5]\d)(?::([0-5]\d)(?:[.,](\d+))?)?)?(?: ?([ap])\.?m\.?)?"
    r"(?: ?(?:z|utc|gmt))?(?: ?([+-])([01]\d)(?::?([0-5]\d))?)?$",
    re.ASCII,
)
# As a spreadsheet, Python and pandas write them. After days, the clock is added whatever their sign.
_DURATION = re.compile(r"(?:(-?\d{1,7}) days?,? \+?|(-))?(\d{1,7}):([0-5]\d)(?::([0-5]\d)(?:[.,](\d+))?)?", re.ASCII)
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\.?,? ")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
_DAY, _NAME, _YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<m>[a-z]{3,9})\.?", r"(?P<y>\d{4}|\d\d)"
_CLEAR = [
    re.compile(spelling, re.ASCII)
    for spelling in (
        r"(?P<y>\d{4})([-/.])(?P<m>\d\d?)\2(?P<d>\d\d?)",
        rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
        rf"(?P<y>\d{{4}})[-/ ]{_NAME}(?:[-/ ]{_DAY})?",
        r"(?P<y>(?:1[89]|2[01])\d\d)[-/m](?P<m>\d\d?)",  # few centuries, as 5012-03 is more likely a code
        r"(?P<m>\d\d?)[-/](?P<y>(?:1[89]|2[01])\d\d)",
        rf"{_NAME},?[-/ ](?P<y>\d{{4}})",
        rf"{_NAME}-(?P<y>\d\d)",  # as spreadsheets show a month
    )
]


def readings(cells: Iterable[str]) -> frozenset[str]:
    """Those that fit every cell. An empty cell fits all, so READINGS itself means that there was no other."""
    fitting = READINGS
    for cell in cells:
        if not is_missing(cell := cell.strip()) and not (fitting := fitting.intersection(_moment(cell)[0])):
            break
    return fitting


def choose(fitting: Collection[str], order: str | None = None) -> str | None:
    """The reading of a column, or None if none fits or `order` is needed to tell day and month apart."""
    if order in fitting:
        return order
    if "any" not in fitting and all(one in fitting for one in ORDERS):
        return None
    return next((reading for reading in ("any", *ORDERS, "ymd", "time") if reading in fitting), None)


def number(cell: str, reading: str) -> float | None:
    days, microseconds = _moment(cell)
    if reading not in days:
        return None
    # Two roundings, as in an array of timestamps, so that both give the same bits.
    return float(days[reading] * MICROSECONDS_A_DAY + microseconds) / MICROSECONDS_A_DAY


def _moment(cell: str) -> tuple[dict[str, int], int]:
    """The day in each reading that fits, and the microseconds to add to it."""
    if _ISO.fullmatch(cell):
        try:
            moment = datetime.fromisoformat(cell)
            return _NO_DAYS, ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND
        except ValueError:  # 24:00 is among these, and is read below
            pass
    if len(cell) > _LONGEST:
        return {}, 0
    cell = " ".join(cell.lower().split())
    if duration := _DURATION.fullmatch(cell):
        days, minus, hours, minutes, seconds, fraction = duration.groups("")
        length = 3600 * int(hours) + 60 * int(minutes) + int(seconds or 0)
        length = length * 1_000_000 + int(fraction[:6].ljust(6, "0"))
        return {"time": int(days or 0)}, -length if minus else length
    if not (clock := _CLOCK.search(cell)):
        return _days(cell), 0
    if (microseconds := _microseconds(*clock.groups(""))) is None:
        return {}, 0
    if clock.start():
        return _days(cell[: clock.start()]), microseconds
    return {"time": 0}, microseconds % MICROSECONDS_A_DAY if clock[6] else microseconds


def _microseconds(*parts: str) -> int | None:
    hour, minute, second, fraction, half, sign, zone_hours, zone_minutes = parts
    hours = int(hour)
    if half:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (half == "p")
    seconds = 3600 * hours + 60 * int(minute or 0) + int(second or 0)
    if seconds > 86_400:
        return None
    if sign:
        seconds -= int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
    return seconds * 1_000_000 + int(fraction[:6].ljust(6, "0"))


@lru_cache(maxsize=1 << 14)  # the rows of a log share their days
def _days(text: str) -> dict[str, int]:
    text = _WEEKDAY.sub("", text)
    if match := _YEAR_LAST.fullmatch(text):
        first, _, second, last = match.groups()
        found = {"dmy": _day(last, second, first), "mdy": _day(last, first, second)}
        if found["dmy"] == found["mdy"]:
            found["any"] = found["dmy"]
        if len(first) == len(last):
            found["ymd"] = _day(first, second, last)
        return {reading: day for reading, day in found.items() if day is not None}
    for spelling in _CLEAR:
        if match := spelling.fullmatch(text):
            day = _day(match["y"], match["m"], match.groupdict().get("d") or "1")
            return {} if day is None else dict.fromkeys(_DAYS, day)
    return {}


def _day(year: str, month: str, day: str) -> int | None:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as strptime has it
    try:
        return (date(century + int(year), _MONTHS.get(month) or int(month), int(day)) - _EPOCH.date()).days
    except ValueError:
        return None
