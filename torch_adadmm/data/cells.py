"""Single cells of text: what counts as a number, and how a message shows one that does not."""

import math
import re

# Narrower than float(), which also takes "1_000" and the digits of other scripts; Arrow takes neither.
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.ASCII | re.IGNORECASE)
# What R, Excel, SQL and the UCI files write for a missing value. Not "none" or "-", which are often real classes.
_MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "null"})


def as_number(cell: str) -> float | None:
    return float(cell) if _NUMBER.fullmatch(cell) else None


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
