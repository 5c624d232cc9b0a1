"""Runs whose workers compute on the fake GPUs."""

import math
import threading
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import pytest

from tests.devices.fake_gpus import GPUS, Transfer, TwoGpus
from torch_adadmm.linalg.moving import moved
from torch_adadmm.run.master import seat
from torch_adadmm.run.worker import node


@dataclass
class Round:
    """One message to one worker, with all that crossed to or from its device until the next."""

    message: str
    reads: int = 0
    read: int = 0  # bytes
    sent: int = 0


def name_of(message):
    return "+".join(type(request).__name__ for request in getattr(message, "requests", [message]))


def rounds_in(log, device=GPUS[0]):
    rounds = []
    for entry in log:
        if not isinstance(entry, Transfer):
            rounds += [Round(name_of(entry[1]))] if entry[0] == device else []
        elif entry.device == device and entry.is_read:
            rounds[-1].reads += 1
            rounds[-1].read += entry.size
        elif entry.device == device:
            rounds[-1].sent += entry.size
    return rounds


@contextmanager
def on_two_gpus(by_nccl=False, master_from=math.inf):
    """Yields the log: the transfers, and before those that a message causes, its worker's device and the message.

    `by_nccl`: a message's tensors are on the worker's device when they arrive. The master joins the first worker's
    device from `master_from` variables on.
    """
    log, answer, caller = [], node.Node.__call__, threading.current_thread()

    def answer_on_gpu(self, message):
        log.append((self._device, message))
        with nullcontext() if threading.current_thread() is caller else TwoGpus(log):
            return answer(self, moved(message, self._device) if by_nccl else message)

    with pytest.MonkeyPatch.context() as patch, TwoGpus(log):
        patch.setattr(node, "worker_device", lambda choice, worker, *others, **options: GPUS[worker % 2])
        patch.setattr(seat, "WORTH_A_GPU", master_from)
        patch.setattr(node.Node, "__call__", answer_on_gpu)
        yield log
