"""Amounts as numbers: `$1,200.50`, `(3,50 €)` and `15%`, which is 0.15.

A column is read in one of the READINGS: its sign, and then its decimal mark, as in "$." or "€,". To find which,
intersect the `readings` of the distinct cells of each block and each worker, in any order, and `choose` from the rest:

    fitting = readings(cells_here) & readings(cells_there)  # empty: the column is not one of amounts
    reading = choose(fitting, decimal)  # None also if no cell had a sign
"""

import math
import re
from collections.abc import Collection, Iterable
from functools import cache

from torch_adadmm.data.cells import is_missing, local_number

SIGNS = ("%", *"$€£¥₹₩₽₺₪₫₱₦₴฿¢￥", "R$", "US$", "A$", "C$", "HK$", "NZ$", "S$")
READINGS = frozenset(sign + mark for sign in SIGNS for mark in ".,")

_SIGN = re.compile("|".join(map(re.escape, SIGNS)))
_DIGITS = r"[0-9.,](?:[0-9.,'\u2019\s]*[0-9.,])?(?:[eE][-+]?[0-9]{1,3})?"
_BARE = re.compile(rf"([-+\u2212(]?)\s*({_DIGITS})\s*([-)]?)")
_POLARITY = {("", ""): 1, ("+", ""): 1, ("-", ""): -1, ("\u2212", ""): -1, ("", "-"): -1, ("(", ")"): -1}
_LAKHS = re.compile(r"[1-9]\d?(,\d\d)+,\d{3}(\.\d*)?")
_LONGEST = 64


def readings(cells: Iterable[str]) -> frozenset[str]:
    """Those that fit every cell. An empty cell fits all, and a number without a sign fits every currency."""
    fitting = READINGS
    for cell in cells:
        if is_missing(cell := cell.strip()):
            continue
        sign, bare = split(cell)
        zero, marks = False, ""
        for mark in ".,":
            if (value := _value(bare, mark, sign)) is not None:
                zero, marks = value == 0, marks + mark
        if not (fitting := fitting & _fitting(sign, marks, zero)):
            break
    return fitting


def choose(fitting: Collection[str], decimal: str = ".") -> str | None:
    """The reading of a column, if it has one sign. The table's `decimal` mark counts only if the cells do not tell."""
    signs = set(map(sign_of, fitting))
    if len(signs) != 1:
        return None
    likely = signs.pop() + decimal
    return likely if likely in fitting else min(fitting)


def number(cell: str, reading: str) -> float | None:
    """A number without the sign is taken as it is, which is how a workbook or a DataFrame holds an amount."""
    sign, bare = split(cell)
    return _value(bare, reading[-1], sign) if sign in ("", sign_of(reading)) else None


def sign_of(reading: str) -> str:
    return reading[:-1]


def split(cell: str) -> tuple[str, str]:
    """The sign before or after a cell's digits, or "" if there is none, and the rest of the cell."""
    if len(cell) > _LONGEST or not (match := _SIGN.search(cell)):
        return "", cell
    before, after = cell[: match.start()], cell[match.end() :]
    if before.strip("-+\u2212( ") and after.strip("-) "):
        return "", cell
    return match[0], (before + after).strip()


@cache
def _fitting(sign: str, marks: str, zero: bool) -> frozenset[str]:
    # Among percentages, a bare 15 may be 15% or 1500%.
    signs = [sign] if sign else [other for other in SIGNS if other != "%" or zero]
    return frozenset(one + mark for one in signs for mark in marks)


def _value(bare: str, mark: str, sign: str) -> float | None:
    if sign and bare == "-":  # the accounting format's zero
        return 0.0
    match = _BARE.fullmatch(bare) if len(bare) <= _LONGEST else None
    if not match or (polarity := _POLARITY.get((match[1], match[3]))) is None:
        return None
    digits = match[2].replace(",", "") if mark == "." and _LAKHS.fullmatch(match[2]) else match[2]
    if (value := local_number(digits, mark, grouped=True)) is None or not math.isfinite(value):
        return None
    if sign == "%":  # by the exponent, as 1.1 / 100 is not the 0.011 that a workbook holds
        mantissa, _, exponent = repr(value).partition("e")
        value = float(f"{mantissa}e{int(exponent or 0) - 2}")
    return polarity * value + 0.0
