"""BFGS updates to the estimates for slow workers, which the master may go on with for many steps.

Their rows curve the loss along directions that the others' do not, so steps on plain estimates overshoot there again
and again. Each time that they answer, the estimate is made exact along the way that the master has come.
"""

from collections.abc import Set
from dataclasses import dataclass, field

from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.bfgs import secant_rows

MOST_PAIRS = 20
ROOM = 2e7  # numbers in the steps of all pairs


@dataclass
class Correction:
    """Σ uuᵀ − vvᵀ, for one group of workers on one working set."""

    workers: Set[int]
    _pairs: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    @property
    def is_empty(self) -> bool:
        return not self._pairs

    def clear(self) -> None:
        self._pairs.clear()

    def times(self, step: Tensor) -> Tensor:
        work.charge(work.vectors(4 * len(self._pairs), len(step)))
        image = step.new_zeros(len(step))
        for raised, lowered in self._pairs:
            image.addcmul_(raised, raised @ step).addcmul_(lowered, lowered @ step, value=-1)
        return image

    def learn(self, step: Tensor, change: Tensor, estimated: Tensor) -> None:
        """Each update builds on those before it, so they can only be dropped together."""
        if len(self._pairs) >= min(MOST_PAIRS, max(2, ROOM // len(step))):
            self.clear()
        elif rows := secant_rows(step, change, estimated):
            self._pairs.append(rows)
