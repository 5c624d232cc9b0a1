"""The checkpoint's optional arrays. A reader that ignores them all still resumes correctly from the points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_adadmm.run.checkpoint_state import ITERATIONS, CheckpointState, Folds, Proof, Underway

Arrays = Mapping[str, np.ndarray]
GROUPS = ("row_", "proof_", "underway_", "fold_")


def to_arrays(state: CheckpointState) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        "row_keys": state.keys,
        "proof_solves": np.array(list(state.proofs), np.int64),
        "proof_objectives": np.array([proof.objective for proof in state.proofs.values()]),
        "proof_bounds": np.array([proof.bound for proof in state.proofs.values()]),
    }
    for prefix, group in (("underway_", state.underway), ("fold_", state.folds)):
        fields = vars(group) if group else {}
        arrays |= {prefix + name: np.asarray(value) for name, value in fields.items() if value is not None}
    return arrays


def from_arrays(arrays: Arrays, sizes: np.ndarray) -> CheckpointState | None:
    """`sizes` are those of the points. Raises ValueError, TypeError or KeyError for arrays that make no sense."""
    if not _has(arrays, GROUPS):
        return None
    keys, solves = _take(arrays, "row_keys", np.int64, None), _take(arrays, "proof_solves", np.int64, None)
    objectives, bounds = (_take(arrays, f"proof_{name}", np.float64, len(solves)) for name in ("objectives", "bounds"))
    _require((solves >= 0) & (solves < len(sizes)) & (bounds >= 0) & (bounds <= objectives) & (objectives < np.inf))
    return CheckpointState(
        keys,
        dict(zip(solves.tolist(), map(Proof, objectives.tolist(), bounds.tolist()), strict=True)),
        _underway(arrays, len(keys), sizes) if _has(arrays, "underway_") else None,
        _folds(arrays, len(keys)) if _has(arrays, "fold_") else None,
    )


def _underway(arrays: Arrays, rows: int, sizes: np.ndarray) -> Underway:
    solve, tuning = int(_take(arrays, "underway_solve", np.int64)), float(_take(arrays, "underway_tuning", np.float64))
    iteration, multipliers = str(arrays["underway_iteration"]), None
    _require(0 <= solve < len(sizes) and 0 < tuning < np.inf and iteration in ITERATIONS)
    point = _take(arrays, "underway_point", np.float64, sizes[solve])
    _require(np.isfinite(point))
    if "underway_multipliers" in arrays:
        multipliers = _take(arrays, "underway_multipliers", np.float32, rows)
        _require((multipliers >= 0) & (multipliers <= 1))
    return Underway(solve, iteration, tuning, point, multipliers)


def _folds(arrays: Arrays, rows: int) -> Folds:
    alphas, gaps = (_take(arrays, f"fold_{name}", np.float64, None) for name in ("alphas", "gaps"))
    held_out_by = _take(arrays, "fold_held_out_by", np.int32, rows)
    losses = _take(arrays, "fold_losses", np.float64, len(gaps), len(alphas))
    _require((held_out_by >= 0) & (held_out_by < len(gaps)), gaps >= 0, alphas > 0, ~np.isnan(losses))
    return Folds(held_out_by, alphas, losses, gaps)


def _has(arrays: Arrays, prefix: str | tuple[str, ...]) -> bool:
    return any(name.startswith(prefix) for name in arrays)


def _take(arrays: Arrays, name: str, dtype: type, *shape: int | None) -> np.ndarray:
    """None stands for any length."""
    array: np.ndarray = arrays[name].astype(dtype, casting="safe")
    _require([wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)])
    return array


def _require(*conditions: Any) -> None:
    if not all(np.all(condition) for condition in conditions):
        raise ValueError("An array has the wrong shape, or an entry is out of range.")
