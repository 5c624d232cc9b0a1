"""Notices a run that has stalled or is blowing up, and says what to try next."""

import math
from dataclasses import replace

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.admm.strategy import Strategy

MAX_SPOILT = 2  # updates that are not finite, without progress between them. More are no accident.
EXPLOSION = 1e9  # times the early size of the workers' state
SWELLING = 1e3  # a stalled run that has grown this much is blowing up slowly


class Watchdog:
    """Counts in certificates. Each takes a round of the slowest worker, so the count means the same for any τ."""

    def __init__(self, patience: int, budget: float) -> None:
        self.patience, self.budget = patience, budget
        self._checks = self._last_progress = 0
        self._objective = self._gap = math.inf
        self._early_magnitude = 0.0

    def record(self, best: Certificate) -> bool:
        """Whether this is progress."""
        self._checks += 1
        progress = best.gap < 0.99 * self._gap or best.objective + 1e-9 * abs(best.objective) < self._objective
        if progress:
            self._gap, self._objective = min(self._gap, best.gap), min(self._objective, best.objective)
            self._last_progress = self._checks
        return progress

    def is_stalled(self) -> bool:
        return (
            self._checks - self._last_progress > self.patience + self._last_progress // 4 or self._checks > self.budget
        )

    def forgive(self) -> None:
        self._last_progress = self._checks

    def has_exploded(self, magnitude: float) -> bool:
        if self._checks <= 2 or self._early_magnitude == 0:
            self._early_magnitude = max(self._early_magnitude, magnitude if math.isfinite(magnitude) else 0.0)
        return not magnitude <= (SWELLING if self.is_stalled() else EXPLOSION) * self._early_magnitude


class Fallbacks:
    """Turns trouble into safer parameters, until there have been too many in a row without progress."""

    def __init__(self, strategy: Strategy) -> None:
        self._allowed, self.watchdog = strategy.fallbacks, Watchdog(strategy.patience, strategy.budget)
        self._taken = self._spoilt = 0

    def record(self, best: Certificate) -> None:
        if self.watchdog.record(best):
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
        self.watchdog.forgive()
        if old.master_dual:  # it is safe with a small ρ or a small τ, as in Theorem 2
            return replace(old, metric=replace(old.metric, rho=old.metric.rho / 2), tau=max(1, old.tau // 4))
        rho = old.metric.rho if old.relaxation > 1 else 2 * old.metric.rho
        metric = replace(old.metric, rho=rho, memory=min(0.5, 4 * old.metric.memory))
        return replace(old, metric=metric, relaxation=1.0, gamma=max(2 * old.gamma, 0.5 * rho))
