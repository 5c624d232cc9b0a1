"""Turns a column of dates or amounts into numbers, by the reading that its layout records."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.data.cells import is_missing, quote
from torch_adadmm.data.chunk import MalformedBlock
from torch_adadmm.data.encoding import amounts, dates
from torch_adadmm.data.encoding.arrow import to_levels, to_numpy
from torch_adadmm.data.layout import Layout

if TYPE_CHECKING:
    import pyarrow as pa

# Arrow reads these as `dates` does. It takes a few more spellings, which `dates` does not.
_ISO = r"^[12]\d{3}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[+-][01]\d:\d\d)?)?$"
_ORDERS = {"dmy": " with the day first", "mdy": " with the month first", "ymd": " with the year first"}


@dataclass(frozen=True)
class Conversion:
    reading: str  # one of dates.READINGS or of amounts.READINGS
    strict: bool = False  # for training, where a bare 15 among percentages may mean 15% or 1500%

    @property
    def is_date(self) -> bool:
        return self.reading in dates.READINGS

    @property
    def wanted(self) -> str:
        """What each cell must be, as a message says it."""
        if not self.is_date:
            return f"an amount in {amounts.sign_of(self.reading)}"
        return "a time of day" if self.reading == "time" else f"a date{_ORDERS.get(self.reading, '')}"

    def number(self, cell: str) -> float | None:
        if self.strict and self.reading[0] == "%" and "%" not in cell and self.reading not in amounts.readings([cell]):
            return None
        return (dates.number if self.is_date else amounts.number)(cell, self.reading)

    def numbers(self, cells: Collection[str]) -> np.ndarray:
        """NaN for an empty cell. Raises MalformedBlock for any other that does not fit."""
        numbers = np.empty(len(cells))
        for at, cell in enumerate(map(str.strip, cells)):
            if (number := self.number(cell)) is None and not is_missing(cell):
                raise MalformedBlock(f"{quote(cell)} is not {self.wanted}")
            numbers[at] = math.nan if number is None else number
        return numbers

    def column(self, array: pa.Array) -> np.ndarray:
        """Of strings without nulls, or of one of Arrow's types for dates and times."""

        if not is_moment(array.type):
            if self.is_date and self.reading != "time" and (moments := _iso_moments(array)) is not None:
                return _days(moments)
            cells = to_levels(array)
            return self.numbers(cells.levels)[cells.codes]
        if not self.is_date or is_clock(array.type) != (self.reading == "time"):
            raise MalformedBlock(f"a cell is not {self.wanted}")
        return _days(array)


def conversions(layout: Layout, strict: bool = False) -> dict[int, Conversion]:
    return {position: Conversion(reading, strict) for position, reading in (*layout.dates, *layout.amounts)}


def is_moment(kind: pa.DataType) -> bool:
    from pyarrow import types

    return bool(types.is_date(kind) or types.is_timestamp(kind) or is_clock(kind))


def is_clock(kind: pa.DataType) -> bool:
    from pyarrow import types

    return bool(types.is_time(kind) or types.is_duration(kind))


def as_text(array: pa.Array) -> pa.Array:
    """Arrow would write a duration as a bare count of its unit."""
    import pyarrow as pa

    if not pa.types.is_duration(array.type):
        return array.cast(pa.string())
    lengths = array.cast(pa.duration("us"), safe=False).to_pylist()
    return pa.array([None if length is None else str(length) for length in lengths], pa.string())


def _iso_moments(strings: pa.Array) -> pa.Array | None:
    """The timestamps of a log all differ, so reading each distinct cell once would save nothing."""
    import pyarrow as pa
    from pyarrow import compute

    if compute.all(compute.match_substring_regex(strings, _ISO)).as_py():
        for zone in (None, "UTC"):
            try:
                strings[:1].cast(pa.timestamp("us", zone))  # Arrow is slow to fail on every cell
                return strings.cast(pa.timestamp("us", zone))
            except pa.ArrowInvalid:
                continue
    return None


def _days(moments: pa.Array) -> np.ndarray:
    import pyarrow as pa

    unit = pa.time64("us") if pa.types.is_time(moments.type) else pa.timestamp("us", getattr(moments.type, "tz", None))
    unit = pa.duration("us") if pa.types.is_duration(moments.type) else unit
    microseconds = moments.cast(unit, safe=False).cast(pa.int64())
    days = to_numpy(microseconds, np.int64) / dates.MICROSECONDS_A_DAY
    if moments.null_count:
        days[to_numpy(moments.is_null().cast(pa.uint8()), np.bool_)] = np.nan
    return days
