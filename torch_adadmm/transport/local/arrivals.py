"""Algorithm 3: the run as the master sees it, with arrivals drawn at random as in the paper's experiments."""

import random
from collections.abc import Sequence
from itertools import accumulate
from operator import mul
from typing import Any

from torch_adadmm.transport.base import HandlerFactory
from torch_adadmm.transport.local.simulated import SimulatedTransport

LOOK_SECONDS = 1e-3  # the model has no times, so its clock only counts the looks


class ArrivalTransport(SimulatedTransport):
    """At each look, a worker arrives with its probability, or for certain once it has missed τ − 1 looks."""

    def __init__(self, factories: Sequence[HandlerFactory], odds: Sequence[float], tau: int, seed: int = 0) -> None:
        super().__init__(factories, seed)
        self._odds, self._tau, self._draws = odds, tau, random.Random(seed)
        self._missed = [0] * self.workers

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        self._time += LOOK_SECONDS
        out = sorted(worker for _, worker, _ in self._in_flight)
        arrived = self._draw({i: 1.0 if self._missed[i] >= self._tau - 1 else self._odds[i] for i in out})
        for worker in out:
            self._missed[worker] = 0 if worker in arrived else self._missed[worker] + 1
        replies = [(worker, reply) for _, worker, reply in self._in_flight if worker in arrived]
        self._in_flight = [entry for entry in self._in_flight if entry[1] not in arrived]
        return replies

    def now(self) -> float:
        return self._time

    def _draw(self, odds: dict[int, float]) -> set[int]:
        """Independent arrivals, given that there is one. Drawing again until there is could take for ever."""
        if not odds:
            return set()
        chances = list(odds.values())
        none_before = accumulate((1 - chance for chance in chances), mul, initial=1.0)
        (first,) = self._draws.choices(list(odds), list(map(mul, chances, none_before)))
        return {first} | {i for i, chance in odds.items() if i > first and self._draws.random() < chance}
