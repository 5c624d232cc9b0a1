"""CSV files that are safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from torch_adadmm.outputs.atomic import replacing
from torch_adadmm.outputs.inert import cell


def write_sheet(path: Path, rows: Iterable[Iterable[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())
