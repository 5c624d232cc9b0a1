"""The delays of a modelled cluster, as one worker meets them."""

import random
from dataclasses import fields, is_dataclass

import numpy as np
from torch import Tensor

from torch_adadmm.run.settings import DelaySettings, of_worker
from torch_adadmm.transport.base import Clock
from torch_adadmm.transport.wire.codec import wire_bytes


def payload_bytes(value: object) -> int:
    """Of the tensors and arrays in a message, beside which the rest is slight."""
    if isinstance(value, Tensor | np.ndarray):
        return wire_bytes(value)
    if isinstance(value, tuple | list):
        return sum(map(payload_bytes, value))
    return sum(payload_bytes(getattr(value, field.name)) for field in fields(value)) if is_dataclass(value) else 0


class Delays:
    """A worker's shards share one, and so its stream of random numbers."""

    def __init__(self, settings: DelaySettings, worker: int, seed: int, clock: Clock) -> None:
        self._settings, self._clock, self._random = settings, clock, random.Random(f"{seed}/{worker}")
        self._seconds, self._slowness = of_worker(settings.seconds, worker), of_worker(settings.slowness, worker)
        self._latency, self._bandwidth = of_worker(settings.latency, worker), of_worker(settings.bandwidth, worker)
        self._jitter = of_worker(settings.jitter, worker)

    def compute(self, seconds: float, is_update: bool) -> float:
        """After work that took so long. Returns this request's random factor."""
        settings = self._settings
        factor = self._random.lognormvariate(0, self._jitter) if self._jitter else 1.0
        may_pause = is_update or settings.pause_factor > 1
        paused = may_pause and self._random.random() < settings.pause_probability
        factor *= settings.pause_factor if paused else 1.0
        added = (self._slowness * factor - 1) * seconds
        if is_update:
            added += self._seconds + paused * settings.pause_seconds
        if added:
            self._clock.sleep(added)
        return factor

    def carry(self, request: object, answer: object, factor: float) -> None:
        """Both ways over the worker's own link."""
        seconds = self._latency
        if self._bandwidth is not None:
            seconds += (payload_bytes(request) + payload_bytes(answer)) / self._bandwidth
        if seconds:
            self._clock.sleep(factor * seconds)
