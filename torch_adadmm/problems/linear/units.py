"""Warns when the columns' units, and not what they say about the target, decide which ones the model uses."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.data.cells import quote
from torch_adadmm.run.settings import ProblemSettings

log = logging.getLogger(__name__)

LARGER = 30  # times another column's standard deviation
TELLING = 0.25  # of the strongest correlation with the target
SHOWN = 3


@dataclass(frozen=True)
class Footing:
    """Of each column, at the model that ignores them all."""

    pull: Tensor  # the size of the loss's slope, the largest over the outputs
    spread: Tensor  # the standard deviation
    curvature: Tensor

    def joined(self, other: "Footing | None") -> "Footing":
        return self if other is None else Footing(self.pull.maximum(other.pull), self.spread, self.curvature)


def warn_of_units(footing: Footing, problem: ProblemSettings, alpha: float, names: Callable[[], list[str]]) -> None:
    """A column is shut out if the penalty would keep it at 0, or shrink it by over a half, even if it stood alone."""
    if problem.standardize or problem.penalty_factors:  # with factors, the user has weighed the columns
        return
    pull, spread = footing.pull, footing.spread
    strength = (pull / spread).nan_to_num(0.0, 0.0)
    shut = (pull <= alpha * problem.l1_ratio) | (footing.curvature < alpha * (1 - problem.l1_ratio))
    admitted = ~shut & (spread > 0)
    if not admitted.any():
        return
    shut &= (strength > TELLING * strength.max()) & (LARGER * spread < spread[admitted].max())
    if not shut.any():
        return
    large = admitted & (spread > LARGER * spread[shut].median())
    log.warning(
        "The columns' units decide this model: the penalty spares those with large values, %s, and shuts out %s. "
        "Set problem.standardize=true, or use preset=auto.",
        _listed(large, spread, names()),
        _listed(shut, strength, names()),
    )


def _listed(chosen: Tensor, size: Tensor, names: list[str]) -> str:
    count = int(chosen.sum())
    first = torch.where(chosen, size, -1.0).topk(min(count, SHOWN)).indices.tolist()
    return ", ".join(quote(names[column]) for column in first) + f" and {count - SHOWN:,} more" * (count > SHOWN)
