"""Single cells of text: what counts as a number, and how a message shows one that does not."""

import math
import re

# Narrower than float(), which also takes "1_000" and the digits of other scripts; Arrow takes neither.
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.ASCII | re.IGNORECASE)
# What R, Excel, SQL and the UCI files write for a missing value. Not "none" or "-", which are often real classes.
_MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "null", "nan"})
MISSING_SPELLINGS = sorted({*_MISSING, *map(str.upper, _MISSING), "NaN"})
_DRESSED = re.compile(
    r"[-+\u2212(<>~$€£¥ ]*\d[\d.,'\u2019\s]*([eE][-+]?\d+)?[-)%$€£¥ ]*"  # an amount, in any locale
    r"|-?\d+[.,]\d+ ?[^\W\d]{1,5}"  # a measurement with its unit
    r"|\d+([-/]\d+){2}([ T][\d:.+Z-]+)?|\d+(:\d\d)+"  # a date or a time
)
_NO_BREAK = re.compile("[\xa0\u2007\u202f]")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'\u2019\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'\u2019\s]\d{3})+(,\d*)?"),
}


def as_number(cell: str) -> float | None:
    return float(cell) if _NUMBER.fullmatch(cell) else None


def local_number(cell: str, decimal: str, grouped: bool = False) -> float | None:
    """A number with this decimal mark and, if `grouped`, perhaps with marks between its thousands."""
    if grouped and _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^\d+{decimal}-]", "", cell)
    if decimal == ".":
        return as_number(cell)
    return None if "." in cell else as_number(cell.replace(",", "."))


def looks_numeric(cell: str) -> bool:
    """Also true of "$1,200", "15%" and dates, which must not pass for the words of a text column."""
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")) or (len(cell) < 64 and _DRESSED.fullmatch(cell)))


def is_code(cell: str) -> bool:
    """Digits with a leading zero, as a postcode has and no quantity does."""
    return len(cell) > 1 and cell[0] == "0" and cell.isascii() and cell.isdigit()


def plain_blanks(cell: str) -> str:
    return cell if cell.isascii() else _NO_BREAK.sub(" ", cell)


def is_name(cell: str) -> bool:
    return not looks_numeric(cell) and not is_missing(cell) and cell.lower() not in ("-", "none")


def is_finite(cell: str) -> bool:
    number = as_number(cell)
    return number is not None and math.isfinite(number)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_label(cell: str) -> bool:
    """A word or a finite number. Bytes that are not UTF-8 arrive here as U+FFFD."""
    if as_number(cell) is not None:
        return is_finite(cell)
    return not is_missing(cell) and not re.search("[\0-\x08\ufffd]", cell)


def quote(cell: str, limit: int = 40) -> str:
    """The cell in quotes, cut short, and with nothing in it that a terminal would act on."""
    shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in cell[:limit])
    return f'"{shown}..."' if len(cell) > limit else f'"{shown}"'
