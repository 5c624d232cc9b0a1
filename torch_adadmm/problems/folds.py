import numpy as np


def deal_folds(target: np.ndarray, folds: int, stratified: bool, seed: int, worker: int) -> np.ndarray:
    """Which of a worker's rows each fold trains on. Rows are dealt out in turn, so each class is spread evenly."""
    order = np.random.default_rng([seed, worker]).permutation(len(target))
    if stratified:
        order = order[np.argsort(target[order], kind="stable")]
    held_out_by = np.empty(len(target), int)
    held_out_by[order] = (worker + np.arange(len(target))) % folds
    return held_out_by != np.arange(folds)[:, None]
