"""What the workers tell the master about their rows, and what it concludes for them all."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_adadmm.data.encoding import one_hot
from torch_adadmm.data.encoding.one_hot import Tally
from torch_adadmm.data.encoding.proportions import are_proportions
from torch_adadmm.data.formats.totals import NOTE
from torch_adadmm.data.inference.column_kind import Evidence
from torch_adadmm.data.labels import Classes, check_classes, sorted_classes
from torch_adadmm.data.layout import Layout, folded, same_names
from torch_adadmm.data.limits import MAX_WIDTH, most_coefficients
from torch_adadmm.data.roles import WEIGHT
from torch_adadmm.data.source import Source
from torch_adadmm.data.splits import agree_folds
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
    tallies: tuple[Tally, ...] = ()  # one for each text column, which `width` and `entries` leave out
    gaps: int = 0  # the empty cells that are to be filled
    left_out: int = 0  # the rows that were dropped for an empty cell
    sums: tuple[float, ...] = ()  # with data.missing=mean, each numeric feature's weighted sum,
    masses: tuple[float, ...] = ()  # and the weight of the rows that have it
    folds: tuple[str, ...] = ()  # the distinct values of data.fold
    misses: tuple[float, ...] = ()  # for each of `labels`, see `proportions.misses_of`
    no_flag: float | None = None  # a value among several targets that is neither 0 nor 1


@dataclass(frozen=True)
class Schema:
    rows: int
    width: int
    classes: tuple[float, ...] | tuple[str, ...] | None  # sorted; None for regression
    dense: bool  # decided once, so that all workers hold the same kind of matrix
    layout: Layout
    fingerprint: str  # of the content and the choice of columns; not of the split, the row order or the file's name
    description: str  # one line for the log
    folds: tuple[str, ...] = ()  # the sorted values of data.fold
    proportions: bool = False  # the target was to hold classes, and holds proportions
    targets: tuple[str, ...] = ()  # their names, if there are several

    def feature_names(self) -> list[str]:
        return self.layout.feature_names(self.width)


def hold_proportions(summaries: Sequence[PartSummary]) -> bool:
    """Of parts whose target was read as class labels."""
    misses: dict[str, float] = {}
    for summary in summaries:
        for label, miss in zip(summary.labels, summary.misses, strict=False):
            misses[label] = max(miss, misses.get(label, 0.0))
    return are_proportions({label for summary in summaries for label in summary.labels}, misses)


def agree(summaries: Sequence[PartSummary], source: Source) -> Schema:
    filled = [summary for summary in summaries if summary.rows]
    left_out = sum(summary.left_out for summary in summaries)
    if not filled and left_out:
        raise InputError(
            f"{source.name}: every row has an empty cell. Set data.missing to mean or zero, "
            "or leave out the emptiest columns with data.drop."
        )
    if not filled:
        raise InputError(f"{source.name} holds no rows. Set data.path to a file that does.")
    first, layout = filled[0], filled[0].layout
    assert layout is not None
    for other in filled[1:]:
        assert other.layout is not None
        check_same_columns(first.name, layout, other.name, other.layout)
    name = source.name if source.one_file_each else first.name

    rows, width = sum(summary.rows for summary in filled), max(summary.width for summary in filled)
    levels = tuple(
        _agree_levels([summary.tallies[at] for summary in filled], layout, position, name, source.kinds is not None)
        for at, position in enumerate(layout.text)
    )
    # Only the worker that has the last row knows of totals.
    notes = [summary.layout.notes for summary in summaries if summary.layout]
    if NOTE not in layout.notes and any(NOTE in other for other in notes):
        layout = replace(layout, notes=", ".join(filter(None, [layout.notes, NOTE])))
    layout = replace(layout, levels=levels, fills=_means(filled))
    width += sum(map(len, levels))
    if width > MAX_WIDTH:
        raise InputError(
            f"{name} has {width:,} features, above the limit of {MAX_WIDTH:,}. "
            "Leave some out, or number the columns without gaps."
        )
    if width == 0:
        raise InputError(f"{name} holds a target but no features. Set data.path to a file that has both.")
    if layout.weight is not None and not any(summary.has_weight for summary in filled):
        raise InputError(
            f"{name}: {layout.column(layout.weight)}, the weight, is 0 on every line. "
            "Give some rows a positive weight, or correct data.weight."
        )
    classes: Classes | None = None
    targets = layout.target_names()
    if source.classify and targets:
        classes = 0.0, 1.0
        if (value := next((one.no_flag for one in filled if one.no_flag is not None), None)) is not None:
            raise InputError(
                f"{name}: a target holds {value:g}, and each of several labels must be 0 or 1. "
                "Use problem=lasso for numbers, or problem=binomial for proportions."
            )
    elif source.classify:
        assert layout.target is not None
        classes = sorted_classes({label for summary in filled for label in summary.labels})
        column = "the label column" if layout.format == "libsvm" else f"the target, {layout.column(layout.target)},"
        check_classes(classes, rows, f"{name}: {column}")
    _check_model_size(name, width, len(targets) or len(classes or ()), "targets" if targets else "classes")
    folds: tuple[str, ...] = ()
    if layout.fold is not None:
        folds = agree_folds({fold for one in filled for fold in one.folds}, f"{name}: {layout.subject(layout.fold)}")

    digest = sum(summary.digest for summary in filled) % 2**53
    content = repr((digest, rows, width, layout.names, layout.target, layout.dropped))
    content += repr(layout.more_targets) * bool(targets)
    for role, position in layout.roles.items():
        content += f" weighted by {position}" if role == WEIGHT else f" {role.name} {position}"
    content += " as proportions" * source.holds_proportions  # an earlier release may have fitted them as classes
    gaps = sum(summary.gaps for summary in filled)
    if gaps or layout.text or layout.decimal != "." or layout.zero_based:
        content += repr((layout.missing if gaps else "", layout.text, layout.decimal, layout.zero_based))
    if layout.dates or layout.amounts:
        content += repr((layout.dates, layout.amounts))
    size = f"{rows:,} row{'s' * (rows != 1)}, {width:,} feature{'s' * (width != 1)}"
    if targets or classes:
        size += f", {len(targets):,} targets" if targets else f", {len(classes or ()):,} classes"
    facts = [f"{name}: {size}", layout.describe()]
    if left_out:
        facts.append(f"{left_out:,} row{'s' * (left_out != 1)} with an empty cell left out")
    if gaps:
        fill = "the column's mean" if layout.missing == "mean" else "0"
        facts.append(f"{gaps:,} empty cell{'s' * (gaps != 1)} filled with {fill}")
    return Schema(
        rows=rows,
        width=width,
        classes=classes,
        dense=sum(summary.entries for summary in filled) + rows * len(levels) > DENSE_FILL * rows * width,
        layout=layout,
        fingerprint=hashlib.blake2b(content.encode(), digest_size=8).hexdigest(),
        description="; ".join(facts),
        folds=folds,
        proportions=source.holds_proportions,
        targets=targets,
    )


def _check_model_size(name: str, width: int, outputs: int, what: str) -> None:
    if (outputs > 2 or what == "targets") and width * outputs > (limit := most_coefficients()):
        raise InputError(
            f"{name} has {width:,} features and {outputs:,} {what}, which makes {width * outputs:,} coefficients, and "
            f"this machine has the memory for {limit:,}. Number the columns without gaps, or hash them into fewer."
        )


def _agree_levels(tallies: Sequence[Tally], layout: Layout, position: int, file: str, sure: bool) -> tuple[str, ...]:
    """Unless the master is `sure` that the column is text, all its cells must bear that out."""
    counts: Counter[str] = Counter()
    for tally in tallies:
        counts.update(dict(zip(tally.levels, tally.counts, strict=True)))
    del counts[""]
    if len(counts) > one_hot.MAX_LEVELS:
        raise InputError(f"{file}: {one_hot.too_many_levels(layout, position)}")
    guessed = not sure and position not in layout.categorical
    if guessed and counts and not _are_levels(counts):
        raise InputError(f"{file}: {layout.column(position)} does not hold levels, as its first rows suggest.")
    return tuple(sorted(counts))


def _are_levels(counts: Counter[str]) -> bool:
    if (evidence := Evidence.of_cells(counts)).are_codes:
        return True
    if evidence.kind != "text" or evidence.amount_readings:  # words such as "(.5)" may be amounts that lack a sign
        return False
    return not one_hot.are_identifiers(len(counts), counts.total())


def _means(summaries: Sequence[PartSummary]) -> tuple[float, ...]:
    """Of each numeric feature over all workers, or 0 for one that is always empty."""
    sums = map(sum, zip(*(summary.sums for summary in summaries), strict=True))
    masses = map(sum, zip(*(summary.masses for summary in summaries), strict=True))
    return tuple(total / mass if mass else 0.0 for total, mass in zip(sums, masses, strict=True))


def check_same_columns(one: str, ours: Layout, other: str, theirs: Layout) -> None:
    """`one` and `other` are the files."""
    if ours.format != theirs.format or (ours.names is None) != (theirs.names is None):
        difference = f"{one} is read as {ours.describe()}, but {other} as {theirs.describe()}"
    elif ours.columns != theirs.columns:
        difference = f"{one} has {ours.columns} columns, but {other} has {theirs.columns}"
    elif ours.names and theirs.names and not same_names(ours.names, theirs.names):
        unlike = [at for at in range(ours.columns) if ours.names[at] != theirs.names[at]]
        at = next((at for at in unlike if folded(ours.names[at]) != folded(theirs.names[at])), unlike[0])
        difference = f"at position {at}, {one} has {ours.column(at)}, but {other} has {theirs.column(at)}"
    elif kinds_of(ours) != kinds_of(theirs):
        difference = f"the first rows of {one} and {other} differ in what their columns hold"
    else:
        return
    raise InputError(f"The workers' files disagree: {difference}. Give them all the same columns, in the same order.")


def kinds_of(layout: Layout) -> tuple[object, ...]:
    """What the cells decide, and on which only the counts of all rows can make two files agree."""
    return layout.targets, layout.dropped, layout.text, layout.dates, layout.amounts, layout.zero_based
