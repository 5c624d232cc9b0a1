"""Finds a table's decimal mark from the cells of its numeric columns."""

import re
from collections.abc import Iterable

from torch_adadmm.data.cells import local_number, quote
from torch_adadmm.data.formats.grid import Grid

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a thousand and more, or a number with three decimals
_NOT_PLAIN = re.compile(r"[,'\u2019\s]")


class UnclearDecimal(ValueError):
    """Its text starts a message."""


def find_decimal(
    grid: Grid, positions: Iterable[int], known: str | None, likely: str | None = None
) -> tuple[str, bool]:
    """The mark, and whether there are marks between thousands too. `likely` counts only if the cells do not tell."""
    columns = [grid.column(position) for position in positions]
    if (
        "," not in (known, likely)
        and grid.delimiter != ";"
        and not any(_NOT_PLAIN.search("".join(cells)) for cells in columns)
    ):
        return ".", False
    marked = {cell for cells in columns for cell in cells if not cell.isdigit()}
    stated = known is not None
    if known is None:
        clear = [cell for cell in marked if not _EITHER.fullmatch(cell)]
        commas = sum("," in cell and local_number(cell, ",", grouped=True) is not None for cell in clear)
        if commas:
            points = sum("." in cell and local_number(cell, ".", grouped=True) is not None for cell in clear)
            known = "," if commas > points else "."
        elif any("." in cell and local_number(cell, ".", grouped=True) is not None for cell in clear):
            known = "."
    known = known or likely
    if known is None:
        for cells in columns:
            unclear = next(filter(_EITHER.fullmatch, cells), None)
            # Where points part thousands, semicolons part cells, and the smaller numbers have no mark.
            if unclear and ("," in unclear or (grid.delimiter == ";" and any(map(str.isdigit, cells)))):
                raise UnclearDecimal(f"the mark in {quote(unclear)} may start decimals, or part thousands")
        return ".", False
    # Unless the user has said what it means, "1.234" among decimal commas is no proof of such marks.
    grouped = (cell for cell in marked if local_number(cell, known) is None and local_number(cell, known, grouped=True))
    return known, any(stated or not _EITHER.fullmatch(cell) for cell in grouped)
