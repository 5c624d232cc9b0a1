"""Notices a run that has stalled or is blowing up, and says what to try next."""

import math
from dataclasses import replace

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.certificates.stall import Stall
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.admm.strategy import Strategy

GAP_RATIO, LEAST_FALL = 0.99, 1e-9  # what counts as progress. The paper's algorithm gains little at a time.
MAX_SPOILT = 2  # updates that are not finite, without progress between them. More are no accident.
EXPLOSION = 1e9  # times the early size of the workers' state
SWELLING = 1e3  # a stalled run that has grown this much is blowing up slowly


class Watchdog:
    """It counts in certificates as a rule. Each takes a round of the slowest worker, whatever τ is."""

    def __init__(self, patience: int, budget: float) -> None:
        self.patience, self.budget, self.stall = patience, budget, Stall(GAP_RATIO)
        self._early_magnitude = 0.0

    def is_stalled(self) -> bool:
        return self.stall.has_stalled(self.patience, slow=True) or self.stall.time > self.budget

    def has_exploded(self, magnitude: float) -> bool:
        if self.stall.time <= 2 or self._early_magnitude == 0:
            self._early_magnitude = max(self._early_magnitude, magnitude if math.isfinite(magnitude) else 0.0)
        return not magnitude <= (SWELLING if self.is_stalled() else EXPLOSION) * self._early_magnitude


class Fallbacks:
    """Turns trouble into safer parameters, until there have been too many in a row without progress."""

    def __init__(self, strategy: Strategy) -> None:
        self._allowed, self.watchdog = strategy.fallbacks, Watchdog(strategy.patience, strategy.budget)
        self._taken = self._spoilt = 0

    def record(self, best: Certificate, elapsed: int) -> None:
        if self.watchdog.stall.record(best.objective, best.gap, LEAST_FALL, elapsed):
            self._taken = self._spoilt = 0

    def forget(self) -> None:
        """The penalty has changed."""
        self.watchdog = Watchdog(self.watchdog.patience, self.watchdog.budget)

    def excuses_spoilt_update(self) -> bool:
        self._spoilt += 1
        return self._spoilt <= MAX_SPOILT

    def safer(self, old: Parameters) -> Parameters | None:
        """Slower, and nearer to what the paper's Theorem 1 covers. None if the run should end."""
        if self._taken == self._allowed:
            return None
        self._taken += 1
        self.watchdog.stall.forgive()
        if old.master_dual:  # it is safe with a small ρ or a small τ, as in Theorem 2
            return replace(old, metric=replace(old.metric, rho=old.metric.rho / 2), tau=max(1, old.tau // 4))
        metric = old.metric.safer(old.relaxation > 1)
        return replace(old, metric=metric, relaxation=1.0, gamma=max(2 * old.gamma, 0.5 * metric.rho))
