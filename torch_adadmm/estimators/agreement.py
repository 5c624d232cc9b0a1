"""What the ranks of a script must settle before a fit: their columns and their labels."""

import traceback
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator

from torch_adadmm.errors import InputError
from torch_adadmm.linalg.matrices.build import is_half
from torch_adadmm.run.groups.process_group import ProcessGroup, odd_one_out

Columns = tuple[int, tuple[str, ...] | None, bool]  # how many, their names, and whether they hold float32
Levels = tuple[str, tuple[Any, ...]]  # a dtype, and distinct values


def common_columns(group: ProcessGroup, estimator: BaseEstimator, x: Any | None) -> Any:
    """`x` is None on a rank without rows, which gets an empty matrix like the others'."""
    if group.spans_ranks:
        group.combine(_label_in_turn(), _same_label)
    names = getattr(estimator, "feature_names_in_", None)
    own = None if x is None else (x.shape[1], None if names is None else tuple(names), is_single(x))
    width, names, single = group.combine(own, _merge_columns)
    estimator.n_features_in_ = width
    vars(estimator).pop("feature_names_in_", None)
    if names is not None:
        estimator.feature_names_in_ = np.array(names, object)
    if x is None:
        return np.empty((0, width), np.float32 if single else np.float64)
    if is_single(x) and not (single or is_half(x)):
        return x.double() if isinstance(x, torch.Tensor) else x.astype(np.float64)
    return x


def _label_in_turn() -> str:
    """That which scikit-learn's OneVsRestClassifier is fitting, if it is the caller. It tells its estimator nothing."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name == "_fit_binary" and frame.f_globals["__name__"] == "sklearn.multiclass":
            return str((frame.f_locals.get("classes") or [""])[-1])
    return ""


def _same_label(labels: Sequence[str]) -> bool:
    if pair := odd_one_out(dict(enumerate(labels))):
        odd, usual = (
            f"rank {rank} fits {f'the label {labels[rank]}' if labels[rank] else 'another model'}" for rank in pair
        )
        raise InputError(
            f"The ranks are out of step: {odd} while {usual}. OneVsRestClassifier skips a label that a rank lacks. "
            "Give SparseClassifier the classes, or a 2-D y of 0 and 1, instead."
        )
    return True


def is_single(x: Any) -> bool:
    """Half precision is multiplied in single too."""
    return x.dtype in (np.float32, torch.float32) or is_half(x)


def _merge_columns(parts: Sequence[Columns | None]) -> Columns:
    given = {rank: part for rank, part in enumerate(parts) if part is not None}
    if not given:
        raise InputError("No rank has any rows. Give some to at least one.")
    if pair := odd_one_out({rank: part[0] for rank, part in given.items()}):
        odd, usual = pair
        raise InputError(
            f"On rank {odd}: X has {given[odd][0]} columns, where rank {usual} has {given[usual][0]}. "
            "Give all the same columns; a reader of sparse files may need to be told their number."
        )
    named = {rank: part[1] for rank, part in given.items() if part[1] is not None}
    if pair := odd_one_out(named):
        odd, usual = pair
        theirs, others = next(names for names in zip(named[odd], named[usual], strict=True) if len(set(names)) > 1)
        raise InputError(
            f'On rank {odd}: X has the column "{theirs}" where rank {usual} has "{others}". '
            "Give all the same columns, in the same order."
        )
    return next(iter(given.values()))[0], next(iter(named.values()), None), all(part[2] for part in given.values())


def same_outputs(counts: list[int | None]) -> int:
    """The columns of y. A rank without rows says None."""
    given = {rank: count for rank, count in enumerate(counts) if count is not None}
    if pair := odd_one_out(given):
        odd, usual = pair
        raise InputError(f"On rank {odd}: y has {given[odd]} columns, where rank {usual} has {given[usual]}.")
    return max(given.values())


def all_or_none(name: str, given: Sequence[bool | None]) -> bool:
    """Whether the ranks give that argument. A rank without rows says None."""
    if pair := odd_one_out({rank: own for rank, own in enumerate(given) if own is not None}):
        raise InputError(f"Of the ranks {pair[0]} and {pair[1]}, only one gives {name}. Give it on all or none.")
    return any(given)


def common_levels(group: ProcessGroup, values: np.ndarray, name: str) -> np.ndarray:
    """The distinct values of all ranks, sorted."""
    levels = np.unique(values)
    if not group.spans_ranks:
        return levels
    if not all(isinstance(level, str | int | float) for level in levels.tolist()):
        raise InputError(f"{name} must hold numbers or words to be shared between ranks, not {levels.dtype}.")
    dtype, merged = group.combine((levels.dtype.str, levels.tolist()), lambda parts: _merge_levels(parts, name))
    return np.array(merged, dtype)


def _merge_levels(parts: Sequence[Levels], name: str) -> Levels:
    given = {rank: np.array(levels, dtype) for rank, (dtype, levels) in enumerate(parts) if levels}
    kinds = {rank: "words" if isinstance(levels[0], str) else "numbers" for rank, levels in given.items()}
    if pair := odd_one_out(kinds):
        odd, usual = pair
        raise InputError(f"On rank {odd}: {name} holds {kinds[odd]}, where rank {usual} has {kinds[usual]}. Use one.")
    merged = np.unique(np.concatenate(list(given.values()) or [np.empty(0)]))
    return merged.dtype.str, tuple(merged.tolist())
