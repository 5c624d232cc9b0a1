"""A simulated run, with its traffic counted and its master timed."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

from benchmarks.problems import Problem
from benchmarks.studies.fits import fit
from torch_adadmm.oracle.row_requests import Evaluate
from torch_adadmm.run.result import Report
from torch_adadmm.run.wire_types import WIRE_TYPES
from torch_adadmm.transport.base import HandlerFactory
from torch_adadmm.transport.local.simulated import SimulatedTransport
from torch_adadmm.transport.wire.codec import Codec

CODEC = Codec(WIRE_TYPES)


@dataclass(frozen=True)
class Exchange:
    sent: int  # bytes to the worker
    received: int
    iterating: bool  # a local step, and not the set-up, a Hessian or a proof


class Meter(SimulatedTransport):
    """The workers run inside `send`, so the processor time outside the transport is the master's own."""

    def __init__(self, factories: Sequence[HandlerFactory]) -> None:
        super().__init__(factories)
        self.exchanges: list[Exchange] = []
        self.master_seconds = 0.0  # from the first local solve on
        self.example: tuple[Any, Any] | None = None  # the message and the reply of the latest local solve
        self._out: dict[int, Any] = {}
        self._left = 0.0

    def send(self, worker: int, message: Any) -> None:
        self._enter()
        self._out[worker] = message
        super().send(worker, message)
        self._left = time.thread_time()

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        self._enter()
        replies = super().receive(timeout)
        for worker, reply in replies:
            self._count(self._out.pop(worker), reply)
        self._left = time.thread_time()
        return replies

    def _enter(self) -> None:
        if self.example is not None:
            self.master_seconds += time.thread_time() - self._left

    def _count(self, message: Any, reply: Any) -> None:
        sent, received = (sum(map(len, CODEC.parts(value))) for value in (message, reply))
        iterating = isinstance(message.main, Evaluate)
        self.exchanges.append(Exchange(sent, received, iterating))
        if isinstance(message, Evaluate):
            self.example = message, reply


def metered(problem: Problem, workers: int, **options: Any) -> tuple[Report, Meter]:
    meters: list[Meter] = []

    def launch(factories: Sequence[HandlerFactory], *_: Any) -> Meter:
        meters.append(Meter(factories))
        return meters[-1]

    with patch("torch_adadmm.run.solve.launch", launch):
        return fit(problem, workers, "simulated", **options), meters[-1]
