"""Writes a sheet of openpyxl's as CSV, a line for each row, so that it is read like any other table.

`place` names the file and the sheet in a message.
"""

import re
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import Any

from torch_adadmm.data import limits
from torch_adadmm.errors import InputError

SHEET_DELIMITER = ","
_LAST_ROW = 1 << 20  # Excel's
_CONTROL = re.compile(r"(?:_x000D_|\r)?\n|_x000D_|[\x00-\x08\x0a-\x1f]")  # Excel stores a CR as _x000D_
_NEEDS_QUOTES = re.compile(r'[",]')


def holds_data(sheet: Any, place: str) -> bool:
    return any(_filled_rows(sheet, place))


def sheet_text(sheet: Any, place: str) -> bytes:
    """Starts at the first column that holds anything. Empty if the sheet is."""
    rows: list[tuple[int, int, int, bytes]] = []  # the row's number, its first and last column, and the cells between
    left, right, size = 1 << 30, 0, 0
    for number, first, cells in _filled_rows(sheet, place):
        left, right = min(left, first), max(right, first + len(cells))
        if number * (right - left) > limits.MAX_SHEET_CELLS:
            raise _too_far(place, number, right)
        # Many cells may share one long string, so the text can be far larger than the archive's content.
        if (size := size + sum(map(len, cells))) > limits.MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{place} holds more text than the limit of {limits.MAX_WORKBOOK_BYTES >> 20} MB. Save it as CSV."
            )
        rows.append((number, first, first + len(cells), SHEET_DELIMITER.join(cells).encode(errors="replace")))
    text, done, mark = bytearray(), 0, SHEET_DELIMITER.encode()
    for number, first, last, line in rows:
        text += b"\n" * (number - done - 1) + mark * (first - left) + line + mark * (right - last) + b"\n"
        done = number
    return bytes(text)


def check_calculated(results: Any, formulas: Any, place: str) -> None:
    """A program that writes formulas need not work them out, and their cells would pass for empty ones."""
    for saved, written in zip(results.iter_rows(), formulas.iter_rows(), strict=True):
        for result, formula in zip(saved, written, strict=True):
            if formula.data_type == "f" and result.value is None and result.data_type == "n":
                raise InputError(
                    f"{place}: the formula in cell {formula.coordinate} was saved without its result. "
                    "Open the workbook in a spreadsheet program, and save it again."
                )


def _filled_rows(sheet: Any, place: str) -> Iterator[tuple[int, int, list[str]]]:
    """The row's number from 1, its first filled column from 0, and its cells from there to the last filled one."""
    visited = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (visited := visited + len(values)) > limits.MAX_SHEET_CELLS or number > _LAST_ROW:
            raise _too_far(place, number, max(len(values), 1))
        if values.count(None) == len(values):
            continue
        cells = ["" if value is None else _cell(value) for value in values]
        if filled := [at for at, cell in enumerate(cells) if cell]:
            yield number, filled[0], cells[filled[0] : filled[-1] + 1]


def _cell(value: object) -> str:
    if isinstance(value, str):
        text = _CONTROL.sub(" ", value).strip()
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds())), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)


def _too_far(place: str, row: int, column: int) -> InputError:
    from openpyxl.utils import get_column_letter

    return InputError(
        f"{place} reaches to cell {get_column_letter(column)}{row}, beyond the limit of {limits.MAX_SHEET_CELLS:,} "
        f"cells or {_LAST_ROW:,} rows. Delete the rows and columns outside the table, or save it as CSV."
    )
