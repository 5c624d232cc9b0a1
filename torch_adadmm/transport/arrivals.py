"""Algorithm 3: the run as the master sees it, with arrivals drawn at random as in the paper's experiments."""

import random
from collections.abc import Sequence
from typing import Any

from torch_adadmm.transport.base import HandlerFactory
from torch_adadmm.transport.simulated import WORK_SECONDS, SimulatedTransport


class ArrivalTransport(SimulatedTransport):
    """At each look, a worker arrives with its probability, or for certain once it has missed τ − 1 looks."""

    def __init__(self, factories: Sequence[HandlerFactory], odds: Sequence[float], tau: int, seed: int = 0) -> None:
        super().__init__(factories, seed)
        self._odds, self._tau, self._draws = odds, tau, random.Random(seed)
        self._missed = [0] * self.workers

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        self._time += WORK_SECONDS
        out = sorted(worker for _, worker, _ in self._in_flight)
        arrived: set[int] = set()
        while out and not arrived:  # an empty draw is drawn again
            arrived = {i for i in out if self._draws.random() < self._odds[i] or self._missed[i] >= self._tau - 1}
        for worker in out:
            self._missed[worker] = 0 if worker in arrived else self._missed[worker] + 1
        replies = [(worker, reply) for _, worker, reply in self._in_flight if worker in arrived]
        self._in_flight = [entry for entry in self._in_flight if entry[1] not in arrived]
        return replies
