"""The master's side of reading: it has the workers read by the first rows, and count all cells if those misled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from torch_adadmm.data.formats.grid import Grid
from torch_adadmm.data.inference.cell_counts import UNKNOWN_MARK, CellCounts
from torch_adadmm.data.inference.decimals import UnclearDecimal, find_decimal
from torch_adadmm.data.inference.faults import refuse_faults
from torch_adadmm.data.inference.profile import TABLES, ColumnProfile, Profile, merge
from torch_adadmm.data.inference.schema import PartSummary, Schema, agree, hold_proportions
from torch_adadmm.data.kinds import Kinds
from torch_adadmm.data.reading.part import Part
from torch_adadmm.data.reading.read import read_part
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError


@dataclass(frozen=True)
class Doubt:
    """Comes in place of a PartSummary, from a worker whose rows do not fit the layout that it had."""

    message: str


# Each puts a source to all the workers, and returns their answers.
Reading = Callable[[Source], Sequence[PartSummary | Doubt]]
Counting = Callable[[Source], Sequence[CellCounts]]


def try_part(source: Source, worker: int, workers: int, threads: int = 1) -> Part | Doubt:
    if source.path is not None:
        source.files(worker)  # no count of cells will find a file that is not there
    try:
        return read_part(source, worker, workers, threads)
    except InputError as error:
        return Doubt(str(error))


def infer_schema(source: Source, read: Reading, count: Counting) -> Schema:
    """Afterwards, the workers hold the parts that they read last."""
    source, answers = _read(source, read)
    try:
        return _agree(answers, source)
    except InputError as error:
        doubt = error
    found = find_profile(source, count)
    if found.layout.format in TABLES:
        refuse_faults(found, source)
        source = replace(source, kinds=found.kinds)
    elif found.layout.zero_based and source.zero_based is None:
        source = replace(source, zero_based=True)
    else:
        raise doubt
    source, answers = _read(source, read)
    return _agree(answers, source)


def _read(source: Source, read: Reading) -> tuple[Source, Sequence[PartSummary | Doubt]]:
    """Reads once more, with a target of numbers, if the labels turn out to be proportions."""
    answers = read(source)
    summaries = [answer for answer in answers if isinstance(answer, PartSummary)]
    if source.proportions and source.classify and len(summaries) == len(answers) and hold_proportions(summaries):
        source = replace(source, classify=False)
        answers = read(source)
    return source, answers


def find_profile(source: Source, count: Counting) -> Profile:
    """Counts once more if the whole table shows another decimal mark than its first rows did."""
    parts = count(source)
    found = merge(parts, source)
    if found.layout.format != "table":
        return found
    used = {(part.layout.decimal, part.layout.grouped) for part in parts if part.layout and part.rows}
    numeric = [column for column in found.columns if column.kind == "number"]
    if len(used) == 1 and (UNKNOWN_MARK, False) not in used and not any(one.counts.dressed.cells for one in numeric):
        return found
    doubt = ""
    try:
        marks = find_decimal(_samples(numeric, found), range(len(numeric)), source.decimal)
    except UnclearDecimal as unclear:
        doubt, marks = str(unclear), ("," if found.layout.delimiter == ";" else ".", True)
    if used != {marks}:
        found = merge(count(replace(source, kinds=Kinds(decimal=marks[0], grouped=marks[1]))), source)
    return replace(found, unclear_decimal=doubt)


def _samples(columns: list[ColumnProfile], found: Profile) -> Grid:
    """Cells that say as much about the decimal mark as the columns do."""
    mark, samples = found.layout.decimal, []
    for column in columns:
        numbers = [float(number) for number, _ in column.counts.numbers.distinct.listed()]
        cells = [f"{at}" if number.is_integer() else f"{at}{mark}5" for at, number in enumerate(numbers)]
        cells += [f"1'000{mark}5"] * found.layout.grouped
        samples.append(cells + [str(cell) for cell, _ in column.counts.dressed.distinct.listed()])
    rows = list(map(list, zip_longest(*samples, fillvalue="")))
    return Grid(found.layout.delimiter, len(columns), 0, None, rows, 0, 0, 0)


def _agree(answers: Sequence[PartSummary | Doubt], source: Source) -> Schema:
    for answer in answers:
        if isinstance(answer, Doubt):
            raise InputError(answer.message)
    return agree([answer for answer in answers if isinstance(answer, PartSummary)], source)
