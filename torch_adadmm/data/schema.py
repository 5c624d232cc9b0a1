"""What the workers tell the master about their rows, and what it concludes for them all."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from torch_adadmm.data.labels import check_classes, sorted_classes
from torch_adadmm.data.layout import Layout
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

DENSE_FILL = 0.4  # with more of the matrix filled, dense products are faster than sparse ones


@dataclass(frozen=True)
class PartSummary:
    name: str  # the file, for messages
    layout: Layout | None  # None for an empty file
    rows: int
    width: int  # as far as this part's own rows show
    entries: int  # the feature values that it stores
    labels: tuple[str, ...]  # the distinct class labels, as written
    digest: int
    has_weight: bool = True  # some row counts for more than 0


@dataclass(frozen=True)
class Schema:
    rows: int
    width: int
    classes: tuple[float, ...] | tuple[str, ...] | None  # sorted; None for regression
    dense: bool  # decided once, so that all workers hold the same kind of matrix
    layout: Layout
    fingerprint: str  # of the content and the choice of columns; not of the split, the row order or the file's name
    description: str  # one line for the log

    def feature_names(self) -> list[str]:
        return self.layout.feature_names(self.width)


def agree(summaries: Sequence[PartSummary], source: Source) -> Schema:
    filled = [summary for summary in summaries if summary.rows]
    if not filled:
        raise InputError(f"{source.name} holds no rows. Set data.path to a file that does.")
    first, layout = filled[0], filled[0].layout
    assert layout is not None
    for other in filled[1:]:
        _check_same_columns(first, other)
    name = source.name if source.one_file_each else first.name

    rows, width = sum(summary.rows for summary in filled), max(summary.width for summary in filled)
    if width == 0:
        raise InputError(f"{name} holds a target but no features. Set data.path to a file that has both.")
    if layout.weight is not None and not any(summary.has_weight for summary in filled):
        raise InputError(
            f"{name}: {layout.column(layout.weight)}, the weight, is 0 on every line. "
            "Give some rows a positive weight, or correct data.weight."
        )
    classes = None
    if source.classify:
        assert layout.target is not None
        classes = sorted_classes({label for summary in filled for label in summary.labels})
        column = "the label column" if layout.format == "libsvm" else f"the target, {layout.column(layout.target)},"
        check_classes(classes, rows, f"{name}: {column}")

    digest = sum(summary.digest for summary in filled) % 2**53
    content = repr((digest, rows, width, layout.names, layout.target, layout.dropped))
    if layout.weight is not None:
        content += f" weighted by {layout.weight}"
    size = f"{rows:,} row{'s' * (rows != 1)}, {width:,} feature{'s' * (width != 1)}"
    if classes:
        size += f", {len(classes):,} classes"
    return Schema(
        rows=rows,
        width=width,
        classes=classes,
        dense=sum(summary.entries for summary in filled) > DENSE_FILL * rows * width,
        layout=layout,
        fingerprint=hashlib.blake2b(content.encode(), digest_size=8).hexdigest(),
        description=f"{name}: {size}; {layout.describe()}",
    )


def _check_same_columns(one: PartSummary, other: PartSummary) -> None:
    ours, theirs = one.layout, other.layout
    assert ours is not None and theirs is not None
    if ours.format != theirs.format or (ours.names is None) != (theirs.names is None):
        difference = f"{one.name} is read as {ours.describe()}, but {other.name} as {theirs.describe()}"
    elif ours.columns != theirs.columns:
        difference = f"{one.name} has {ours.columns} columns, but {other.name} has {theirs.columns}"
    elif ours.names != theirs.names:
        at = next(at for at in range(ours.columns) if ours.column(at) != theirs.column(at) or at == ours.columns - 1)
        difference = f"at position {at}, {one.name} has {ours.column(at)}, but {other.name} has {theirs.column(at)}"
    else:
        return
    raise InputError(f"The workers' files disagree: {difference}. Give them all the same columns, in the same order.")
