"""Notices a run that has stalled or is blowing up."""

import math

from torch_adadmm.admm.certificate import Certificate

EXPLOSION = 1e9
SWELLING = 1e3  # a stalled run that has grown this much is blowing up slowly


class Watchdog:
    """Counts in certificates. Each takes a round of the slowest worker, so the count means the same for any τ."""

    def __init__(self, patience: int) -> None:
        self.patience = patience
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
        return self._checks - self._last_progress > self.patience + self._last_progress // 4

    def forgive(self) -> None:
        self._last_progress = self._checks

    def has_exploded(self, magnitude: float) -> bool:
        if self._checks <= 2 or self._early_magnitude == 0:
            self._early_magnitude = max(self._early_magnitude, magnitude if math.isfinite(magnitude) else 0.0)
        return not magnitude <= (SWELLING if self.is_stalled() else EXPLOSION) * self._early_magnitude
