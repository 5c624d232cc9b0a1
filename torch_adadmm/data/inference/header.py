"""Tells a header from a first row."""

from collections import Counter

from torch_adadmm.data.cells import is_name, looks_numeric
from torch_adadmm.data.formats.grid import Row
from torch_adadmm.data.inference.column_kind import WordShare
from torch_adadmm.data.layout import folded
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

ROWS_COMPARED = 200


def is_header(first: Row, below: list[Row], source: Source, file: str) -> bool:
    """Leans towards "no": a header read as a row is refused aloud, but a row read as a header is lost in silence."""
    if source.header is not None:
        return source.header
    target = -1 if source.target is None and source.supervised else source.target
    chosen = [target, *source.targets, *source.roles.values(), *source.drop]
    wanted = wanted_names(source)
    # Whoever names a column expects a header. If the name is not in it, the refusal lists those that are.
    if wanted & set(map(folded, first)) or (wanted and not any(map(looks_numeric, first))):
        return True
    # pandas numbers the columns of a bare array. Above whole numbers the same line may well be a row.
    if _counts_from_zero(first) and any("." in cell or "," in cell for row in below for cell in row):
        return True
    # Files that were joined repeat their header.
    again, below = first in below, [row for row in below if row != first]
    if not below:
        features = first[:-1] or first
        return 2 * sum(map(is_name, features)) > len(features)

    columns = list(zip(*below[:ROWS_COMPARED], strict=True))
    text = [at for at, cells in enumerate(columns) if WordShare.of_cells(Counter(cells)).words_outweigh]
    others = {at % len(first) for at in chosen if isinstance(at, int)}.union(text)
    features = [cell for at, cell in enumerate(first) if at not in others]
    named = sum(map(is_name, features))
    if named > sum(map(looks_numeric, features)):
        return True
    if isinstance(target, int) and source.supervised:
        label, labels = first[target % len(first)], {row[target % len(first)] for row in below}
        if is_name(label) and label not in labels:
            if named or not source.classify or all(map(looks_numeric, labels)) or _counts_from_zero(features):
                return True
            if features and len(below) > 20 * len(labels):
                raise _unsure(file)
    if any(map(looks_numeric, features)) or not text:
        return False
    # There are only words to go by. Those of a row turn up again below, unless the rows are few.
    repeats = sum(any(row[at] == first[at] for row in below) for at in text)
    if 2 * repeats > len(text) or any(looks_numeric(first[at]) for at in range(len(first)) if at not in text):
        return False
    if repeats or again:
        raise _unsure(file)
    return True


def wanted_names(source: Source) -> set[str]:
    chosen = (*source.targets, *source.roles.values(), *source.drop, *source.categorical)
    return {folded(name) for name in chosen if isinstance(name, str)}


def _counts_from_zero(cells: Row) -> bool:
    cells = cells[1:] if cells[:1] == [""] else cells
    return len(cells) > 2 and cells == [str(position) for position in range(len(cells))]


def _unsure(file: str) -> InputError:
    return InputError(f"{file}: the first line may be a header or a row. Set data.header to true or false.")
