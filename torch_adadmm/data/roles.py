"""Columns that say something about a row, and are neither a feature nor the target."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Role:
    name: str  # of its data.* key, and of its field in Source and in Layout
    least: float = -math.inf
    positive: bool = False  # a training row may have 0 only if it says nothing
    splits: bool = False  # it holds labels, which only cross-validation reads
    shifts: bool = False  # it is part of the linear predictor, so new rows need it too

    @property
    def key(self) -> str:
        return f"data.{self.name}"

    @property
    def neutral(self) -> int:
        """The value with which an offset or an exposure has no effect."""
        return int(self.positive)

    def forbids(self, values: np.ndarray | float, training: bool, idle: np.ndarray | bool = False) -> np.ndarray:
        """`idle` marks the rows that say nothing."""
        is_void = np.equal(values, 0) & np.logical_not(idle) & (self.positive and training)
        return np.asarray(np.less(values, self.least) | is_void)

    def advice(self, training: bool) -> str:
        """For a cell that it cannot hold."""
        if self.splits:
            return "Make it a number or a word."
        if self.positive and training:
            return "Make it a finite number above 0, or remove the row."
        return f"Make it a finite number{f' of at least {self.least:g}' * (self.least > -math.inf)}."


WEIGHT = Role("weight", least=0)
OFFSET = Role("offset", shifts=True)
EXPOSURE = Role("exposure", least=0, positive=True, shifts=True)
GROUP = Role("group", splits=True)
FOLD = Role("fold", splits=True)
ROLES = (WEIGHT, EXPOSURE, OFFSET, GROUP, FOLD)  # of two that share a column, the later has the stricter rule
MAY_SHARE = {WEIGHT, EXPOSURE}


def says_nothing(events: np.ndarray | None, weights: np.ndarray | None) -> np.ndarray | bool:
    """The rows that have no events or no weight, and so tell nothing of a rate if they have no exposure."""
    idle: np.ndarray | bool = False if weights is None else weights == 0
    return idle if events is None else idle | (events == 0).all(tuple(range(1, events.ndim)))


def total_offsets(columns: Mapping[Role, np.ndarray]) -> np.ndarray | None:
    """offset + log(exposure), of those that are given. No exposure at all is −∞."""
    if EXPOSURE not in columns:
        return columns.get(OFFSET)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(columns[EXPOSURE]) + columns.get(OFFSET, 0.0))
