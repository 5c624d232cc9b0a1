"""The rows of data.test_path, which the master keeps in order to score a run's models."""

import logging
from dataclasses import asdict
from pathlib import Path

import numpy as np

from torch_adadmm.data import Schema
from torch_adadmm.data.reading.held_out import read_held_out
from torch_adadmm.errors import InputError
from torch_adadmm.losses import make_loss
from torch_adadmm.outputs.model import parameter_of
from torch_adadmm.prediction.deviances import Family
from torch_adadmm.prediction.links import scores_of
from torch_adadmm.prediction.metrics import measure
from torch_adadmm.problems.shards.held_out_sums import mean_loss
from torch_adadmm.run.settings import ProblemSettings

log = logging.getLogger(__name__)


class HeldOut:
    def __init__(self, path: Path, targets: Path | None, schema: Schema, problem: ProblemSettings) -> None:
        self._loss = make_loss(problem.loss, problem)
        self._family = Family(problem.loss, parameter_of(problem.loss, asdict(problem)))
        blocks, self.fingerprint = read_held_out(path, targets, schema, "test")
        target = np.concatenate([block.target for block in blocks], dtype=np.float64)
        if misfit := self._family.misfit(target):
            raise InputError(f"{path}: the target {misfit}")
        self._blocks = blocks
        # A row without exposure is predicted as 0 whatever the model, and so says nothing about it.
        self._scored = np.concatenate([np.isfinite(block.offsets_or_zeros()) for block in blocks])
        if unexposed := int((~self._scored).sum()):
            log.info("%s: rows with an exposure of 0 are not scored, and there are %s.", path, f"{unexposed:,}")
        self._target = target[self._scored]
        self._weights = np.concatenate([block.weights_or_ones() for block in blocks])[self._scored]
        if not self._weights.any():
            what = "exposure or weight" if unexposed else "weight"
            raise InputError(f"{path}: every {what} is 0. Give some rows a positive {what}.")
        self.rows = len(self._target)

    def score(self, coef: np.ndarray, intercept: np.ndarray) -> dict[str, float]:
        """The mean loss, without the penalty, and the figures of `measure`."""
        with np.errstate(all="ignore"):  # the model of a run that diverges may overflow
            pieces = [scores_of(rows.features, np.atleast_2d(coef), intercept, rows.offsets) for rows in self._blocks]
            scores = np.concatenate(pieces)[self._scored]
            figures = {"loss": mean_loss(self._loss, scores, self._target, self._weights)}
            if self._loss.supervised:
                scores = scores[:, 0] if scores.shape[1] == 1 else scores
                figures |= measure(
                    scores, self._target, self._weights, self._loss.link, self._loss.classifies, self._family
                )
        return figures
