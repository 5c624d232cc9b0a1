"""The folds of a cross-validation. Across ranks, they are those of all the rows in the order of the ranks."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from torch_adadmm.errors import InputError
from torch_adadmm.estimators.agreement import common_levels
from torch_adadmm.estimators.inputs import on_host
from torch_adadmm.run.company import Company, odd_one_out

Folds = tuple[np.ndarray, Sequence[np.ndarray]]


def make_folds(company: Company, cv: Any, y: np.ndarray, groups: Any, *, stratified: bool) -> Folds:
    """How often each fold trains on each of this rank's rows, and the numbers of those that each holds out."""
    groups = on_host(groups)
    if company.spans_ranks:
        given = np.asarray(() if groups is None else groups).ravel()
        if groups is not None and len(given) != len(y):
            raise InputError(f"groups has {len(given)} values, and X has {len(y)} rows. Give one for each.")
        levels = common_levels(company, given, "groups")
        groups = None if groups is None or not len(y) else levels.searchsorted(given)
    return company.deal((y, groups), partial(_split, cv, stratified))


def _split(cv: Any, stratified: bool, parts: Sequence[tuple[np.ndarray, Any]]) -> list[Folds]:
    y, groups = parts[0]
    if len(parts) > 1:
        if pair := odd_one_out({rank: part[1] is None for rank, part in enumerate(parts) if len(part[0])}):
            raise InputError(f"Of the ranks {pair[0]} and {pair[1]}, only one gives groups. Give them on all or none.")
        grouped = [part[1] for part in parts if part[1] is not None]
        y, groups = np.concatenate([part[0] for part in parts]), np.concatenate(grouped) if grouped else None
    splits = list(check_cv(cv, y, classifier=stratified).split(np.empty((len(y), 0)), y, groups))
    rows = np.arange(len(y))
    training = np.array([np.bincount(rows[train], minlength=len(y)) for train, _ in splits], np.float32)
    held_out, ends = [rows[test] for _, test in splits], np.cumsum([len(part[0]) for part in parts])
    return [
        (training[:, start:end], [test[(start <= test) & (test < end)] - start for test in held_out])
        for start, end in zip([0, *ends], ends, strict=False)
    ]
