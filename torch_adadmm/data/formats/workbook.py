"""Opens an Excel workbook within the limit on its size, and chooses a sheet."""

import copy
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from torch_adadmm.data import limits
from torch_adadmm.data.cells import quote
from torch_adadmm.data.formats.sheet import check_calculated, holds_data, sheet_text
from torch_adadmm.data.formats.sniff import is_workbook
from torch_adadmm.errors import InputError

SHEETS_SHOWN = 20
_NO_RESULT = re.compile(rb"</f>\s*(<v\s*/>|<v></v>|</c>)")


@dataclass(frozen=True)
class SheetChoice:
    wanted: str | int | None = None  # a name, or a position from 0 (negative from the end)
    key: str = "data.sheet"  # what the user names it with
    usual: str | None = None  # the name to prefer if none is wanted: that of a model's training sheet

    def check(self, path: Path) -> None:
        if self.wanted is not None and not is_workbook(path):
            raise InputError(f"{path} is no workbook, so it has no sheets. Remove {self.key}.")


@dataclass(frozen=True)
class Sheet:
    name: str
    text: bytes  # CSV in UTF-8, whose line n is the sheet's row n
    remark: str  # for the log, if another sheet might have been meant
    totals: frozenset[int] = frozenset()  # the rows that its tables declare as such

    @property
    def doubt(self) -> str:
        return f"The sheet {quote(self.name)} is read, {self.remark}."


def read_sheet(path: Path, choice: SheetChoice) -> Sheet:
    status = path.stat()
    return _read(path, choice, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=1)  # a file is opened several times: for its layout, and for its rows
def _read(path: Path, choice: SheetChoice, version: tuple[int, ...]) -> Sheet:
    try:
        # openpyxl warns of every style and extension that it leaves out.
        with warnings.catch_warnings(action="ignore"):
            may_lack_results = _inspect(path)
            with _opened(path, results=True) as book:
                sheet, remark = _choose(path, book.worksheets, choice)
                place = f"{path}, sheet {quote(sheet.title)}"
                text = sheet_text(sheet, place)
                totals = frozenset(_declared_totals(path, sheet._worksheet_path))
                if may_lack_results:
                    with _opened(path, results=False) as formulas:
                        check_calculated(sheet, formulas[sheet.title], place)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl raise a dozen kinds
        cause = quote(str(error.__cause__ or error), 80)
        raise InputError(f"{path} is a damaged workbook ({cause}). Copy it again, or save the sheet as CSV.") from None
    if not text:
        raise InputError(f"{place} is empty. Choose another with {choice.key}.")
    return Sheet(sheet.title, text, remark, totals)


def _declared_totals(path: Path, sheet: str) -> Iterator[int]:
    """`sheet` is its member of the archive. openpyxl leaves the tables out where it reads row by row."""
    from openpyxl.packaging.relationship import get_dependents, get_rels_path
    from openpyxl.utils import range_boundaries
    from openpyxl.worksheet.table import Table
    from openpyxl.xml.functions import fromstring

    with zipfile.ZipFile(path) as archive:
        if (links := get_rels_path(sheet)) in archive.namelist():
            for link in get_dependents(archive, links).find(Table._rel_type):
                if (table := fromstring(archive.read(link.target))).get("totalsRowCount", "0") != "0":
                    yield range_boundaries(table.get("ref"))[3]


def _inspect(path: Path) -> bool:
    """Unpacks every member to learn its true size. Tells whether some formula may have been saved without a result."""
    limit, total, may_lack_results = limits.MAX_WORKBOOK_BYTES, 0, False
    too_large = InputError(f"{path} unpacks to more than the limit of {limit >> 20} MB. Save the sheet as CSV.")
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise too_large
        for member in map(copy.copy, archive.infolist()):
            # zipfile bounds the output of no other method.
            if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{path} is encrypted or packed in a rare way. Save it again as a plain .xlsx.")
            member.file_size = 2 * limit  # or zipfile would stop at the size that the header claims
            with archive.open(member) as stream:
                while data := stream.read(1 << 20):
                    if (total := total + len(data)) > limit:
                        raise too_large
                    if member.filename.endswith((".xml", ".rels")) and b"<!ENTITY" in data:
                        raise ValueError("it defines XML entities")  # which would unpack once more
                    may_lack_results = may_lack_results or bool(_NO_RESULT.search(data))
    return may_lack_results


@contextmanager
def _opened(path: Path, *, results: bool) -> Iterator[Any]:
    from openpyxl import load_workbook

    # Given a name, openpyxl would judge the file by its ending.
    with path.open("rb") as file, closing(load_workbook(file, True, data_only=results, keep_links=False)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a wrong range, which would cut the table short
        yield book


def _choose(path: Path, sheets: list[Any], choice: SheetChoice) -> tuple[Any, str]:
    if choice.wanted is not None:
        return sheets[_position(path, [sheet.title for sheet in sheets], choice.wanted, choice.key)], ""
    filled = [sheet for sheet in sheets if holds_data(sheet, f"{path}, sheet {quote(sheet.title)}")]
    if not filled:
        raise InputError(f"{path} is a workbook in which no sheet holds a value. Name a file that holds rows.")
    for sheet in filled:
        if sheet.title == choice.usual:
            return sheet, ""
    filled = [sheet for sheet in filled if sheet.sheet_state == "visible"] or filled
    return filled[0], f"the first of {len(filled)} that hold data" * (len(filled) > 1)


def _position(path: Path, names: list[str], wanted: str | int, key: str) -> int:
    if isinstance(wanted, int) and -len(names) <= wanted < len(names):
        return wanted
    for at, name in enumerate(names):
        if name.strip().casefold() == str(wanted).strip().casefold():  # Excel tells no names apart by case
            return at
    shown = ", ".join(map(quote, names[:SHEETS_SHOWN])) + ", ..." * (len(names) > SHEETS_SHOWN)
    sheet = wanted if isinstance(wanted, int) else quote(wanted)
    raise InputError(f"{path} has no sheet {sheet}. Give {key} one of {shown}, or a position from 0.")
