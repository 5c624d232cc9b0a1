"""Hands a problem to another environment as plain arrays, so that both work on the very same numbers."""

from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.problems import Problem

_SCALARS = ("name", "loss", "alpha", "l1_ratio", "fit_intercept", "mcp", "group_size")


def write_problem(problem: Problem, folder: Path) -> None:
    np.savez(folder / "problem.npz", y=problem.y, **{name: getattr(problem, name) for name in _SCALARS})
    if sparse.issparse(problem.x):
        sparse.save_npz(folder / "x.npz", problem.x, compressed=False)
    else:
        np.save(folder / "x.npy", problem.x)


def read_problem(folder: Path) -> Problem:
    dense = folder / "x.npy"
    x = np.load(dense, allow_pickle=False) if dense.exists() else sparse.load_npz(folder / "x.npz")
    with np.load(folder / "problem.npz", allow_pickle=False) as saved:
        return Problem(x=x, y=saved["y"], **{name: saved[name].item() for name in _SCALARS})
