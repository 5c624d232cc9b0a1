"""The folds of a cross-validation. Across ranks, they are those of all the rows in the order of the ranks."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from torch_adadmm.errors import InputError
from torch_adadmm.estimators.agreement import all_or_none, common_levels
from torch_adadmm.estimators.inputs import on_host
from torch_adadmm.estimators.routing import require_shareable
from torch_adadmm.run.groups.process_group import ProcessGroup

Folds = tuple[np.ndarray, Sequence[np.ndarray]]


def make_folds(group: ProcessGroup, cv: Any, y: np.ndarray, params: dict[str, Any], *, stratified: bool) -> Folds:
    """How often each fold trains on each of this rank's rows, and the numbers of those that each holds out.

    `params` are the splitter's, such as its groups.
    """
    others = {name: on_host(value) for name, value in params.items()}
    groups = others.pop("groups", None)
    if group.spans_ranks:
        require_shareable(others)
        groups = group_numbers(group, groups, len(y))
    return group.deal((y, groups), partial(_split, cv, stratified, others))


def with_unused(training: np.ndarray, held_out: Sequence[np.ndarray]) -> np.ndarray:
    """Marks the rows that a fold neither trains on nor holds out, as those of a time series do."""
    uses = training + [np.bincount(test, minlength=training.shape[1]) for test in held_out]
    if (repeats := (uses > 1).any(1)).any():
        raise InputError(f"Fold {repeats.argmax()} uses a row twice. Train on it or hold it out, at most once.")
    return np.where(uses > 0, training, -1)


def group_numbers(group: ProcessGroup, groups: Any, rows: int) -> np.ndarray | None:
    """Each row's group as an int64, which is the same on all ranks."""
    given = np.asarray(() if groups is None else on_host(groups)).ravel()
    if groups is not None and len(given) != rows:
        raise InputError(f"groups has {len(given)} values, and X has {rows} rows. Give one for each.")
    if not group.combine(groups is not None if rows else None, partial(all_or_none, "groups")):
        return None
    unsortable = InputError("groups holds a missing value, or mixes numbers and words. Give each row a group.")
    try:
        if (given != given).any():
            raise unsortable
        if given.dtype.kind in "mM":  # dates do not travel between ranks
            given = given.astype(f"{given.dtype.kind}8[us]").astype(np.int64)
        levels = common_levels(group, given, "groups")
    except TypeError:
        raise unsortable from None
    return levels.searchsorted(given if rows else levels[:0]).astype(np.int64)


def _split(cv: Any, stratified: bool, params: dict[str, Any], parts: Sequence[tuple[np.ndarray, Any]]) -> list[Folds]:
    y, groups = parts[0]
    if len(parts) > 1:
        grouped = [part[1] for part in parts if part[1] is not None]
        y, groups = np.concatenate([part[0] for part in parts]), np.concatenate(grouped) if grouped else None
    splits = list(check_cv(cv, y, classifier=stratified).split(np.empty((len(y), 0)), y, groups, **params))
    if not splits:
        raise InputError("The splitter gave no folds. A generator is used up by one fit, so pass a list.")
    rows = np.arange(len(y))
    training = np.array([np.bincount(rows[train], minlength=len(y)) for train, _ in splits], np.float32)
    held_out, ends = [rows[test] for _, test in splits], np.cumsum([len(part[0]) for part in parts])
    used = training.any(0) | np.isin(rows, np.concatenate(held_out))
    if len(parts) > 1 and len(y) > (most := max(len(part[0]) for part in parts)) and not used[most:].any():
        raise InputError(
            f"The folds cover only the first {used.nonzero()[0].max() + 1:,} of the {len(y):,} rows of all the ranks. "
            "Give every rank the folds of all rows, in the order of the ranks."
        )
    return [
        (training[:, start:end], [test[(start <= test) & (test < end)] - start for test in held_out])
        for start, end in zip([0, *ends], ends, strict=False)
    ]
