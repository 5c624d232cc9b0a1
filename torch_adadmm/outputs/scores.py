"""Scores a run on its held-out rows while it solves, without holding up the master for long."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from torch_adadmm.outputs.curves import Curves
from torch_adadmm.run.observer import Progress
from torch_adadmm.run.result import Result

TIME_SHARE = 0.05


class Scorer(Protocol):
    rows: int
    fingerprint: str

    def score(self, coef: np.ndarray, intercept: np.ndarray) -> dict[str, float]: ...


class HeldOutScores:
    def __init__(self, scorer: Scorer, clock: Callable[[], float]) -> None:
        self.fingerprint = scorer.fingerprint
        self.curves = Curves()
        self.latest: dict[str, float] | None = None
        self._scorer, self._clock = scorer, clock
        self._due = -math.inf
        self._has_news = False

    def certified(self) -> None:
        """Only a check on all rows can change the best model."""
        self._has_news = True

    def stepped(self, progress: Progress) -> None:
        # The model was checked before this update. That also leaves the last step free for the saved model.
        step = progress.iteration - 1
        if self._has_news and self.curves.wants(step) and (began := self._clock()) >= self._due:
            if model := progress.model():
                self._score(step, *model)
            self._has_news, self._due = False, began + (self._clock() - began) / TIME_SHARE

    def finish(self, result: Result) -> None:
        self._score(result.report.iterations, result.model.coef, result.model.intercept)

    def _score(self, step: int, coef: np.ndarray, intercept: np.ndarray) -> None:
        figures = self._scorer.score(coef, intercept)
        self.curves.add(step, {f"test/{name}": value for name, value in figures.items() if math.isfinite(value)})
        self.latest = {"rows": self._scorer.rows, **figures}
