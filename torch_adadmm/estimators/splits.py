from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from torch_adadmm.estimators.inputs import on_host


def make_folds(cv: Any, y: np.ndarray, groups: Any, *, stratified: bool) -> tuple[np.ndarray, list[np.ndarray]]:
    """How often each fold trains on each row, and the numbers of each fold's held-out rows."""
    splitter = check_cv(cv, y, classifier=stratified)
    splits = list(splitter.split(np.empty((len(y), 0)), y, on_host(groups)))
    rows = np.arange(len(y))
    training = np.array([np.bincount(rows[train], minlength=len(y)) for train, _ in splits], np.float32)
    return training, [rows[test] for _, test in splits]
