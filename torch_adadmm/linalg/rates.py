"""How many times as quick as one core of a CPU a device is, at each kind of work. Choices that weigh costs use them.

Those of a GPU are a model, from the data sheets of an H100 and of a card whose float64 is 64 times slower than its
float32. They have not been timed.
"""

from dataclasses import dataclass
from functools import cache

import torch

FAST_DOUBLE = {(6, 0), (7, 0), (8, 0), (9, 0), (10, 0)}  # compute capabilities


@dataclass(frozen=True, order=True)
class Rates:
    stream: float = 1.0  # reading memory
    single: float = 1.0  # products of matrices, of which a CPU spares the half that symmetry gives
    double: float = 1.0  # the same in float64, and factorisations
    calls: float = 1.0  # small operations, each of which a GPU has to launch


LINK = 1.0  # rows that are streamed from the host reach a GPU about as fast as one core reads them
CPU = Rates()
DATA_CENTRE = Rates(stream=150, single=700, double=700, calls=0.25)
SLOW_DOUBLE = Rates(stream=50, single=700, double=18, calls=0.25)


def rates_of(device: torch.device) -> Rates:
    return CPU if device.type == "cpu" else DATA_CENTRE if has_fast_double(device) else SLOW_DOUBLE


@cache
def has_fast_double(device: torch.device) -> bool:
    return not torch.cuda.is_available() or torch.cuda.get_device_capability(device) in FAST_DOUBLE
