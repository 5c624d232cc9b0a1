"""Which of a file's named arrays holds the features, and which the target."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_adadmm.data.cells import quote
from torch_adadmm.errors import InputError

FEATURE_KEYS, TARGET_KEYS = ("x", "data", "features", "arr_0"), ("y", "target", "labels", "label", "arr_1")

Loaded = tuple[Any, np.ndarray | None]  # a matrix, and the target if that was saved beside it


def _first(keys: Sequence[str], wanted: Sequence[str]) -> str | None:
    return next((key for name in wanted for key in keys if key.lower() == name), None)


def target_key(keys: Sequence[str]) -> str | None:
    return _first(keys, TARGET_KEYS)


def by_name(path: Path, keys: Sequence[str], load: Callable[[str], Any], only_targets: bool, way: str) -> Loaded:
    """A lone array is taken whatever its name, and so is the only one beside a target. `way` saves a good file."""
    target = target_key(keys)
    if len(keys) == 1 or (only_targets and target):
        return load(target or keys[0]), None
    others = [key for key in keys if key != target]
    features = _first(keys, FEATURE_KEYS) or (others[0] if len(others) == 1 else None)
    if features is None or target is None:
        names = ", ".join(map(quote, keys[:8])) or "of no name"
        raise InputError(f"{path} holds the arrays {names}. Save the data with {way}.")
    return load(features), load(target)
