"""A worker that does what each message tells it to, in a module that worker processes can import."""

import os
import re
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_info

from torch_adadmm.transport.wire.codec import Codec
from torch_adadmm.transport.wire.options import LinkOptions


@dataclass(frozen=True)
class Order:
    action: str = "echo"
    value: Any = None


@dataclass(frozen=True)
class Answer:
    pid: int
    value: Any


CODEC = Codec([Order, Answer])
OPTIONS = LinkOptions(CODEC)


def puppet(clock):
    def handle(order):
        value = order.value
        match order.action:
            case "sleep":
                clock.sleep(value)
            case "hog":  # says so in a file, then keeps the interpreter's lock, so that no other thread runs
                os.close(os.open(value, os.O_CREAT))
                re.match(r"(a+)+b", "a" * 64)
            case "block":  # deaf to the clock, as a long computation is
                os.close(os.open(value, os.O_CREAT))
                time.sleep(200)
            case "raise":
                raise ValueError(value)
            case "exit":
                os._exit(value)
            case "unsendable":
                value = {1}
            case "pools":
                value = [pool["num_threads"] for pool in threadpool_info() if pool["prefix"] == "libscipy_openblas"]
            case "surroundings":
                value = (str(Path.cwd()), os.environ.get(value))
        return Answer(os.getpid(), value)

    return handle


def failing_factory(clock):
    raise OSError("no such shard")


def dying_factory(clock):
    os.kill(os.getpid(), signal.SIGKILL)


def gather(transport, count, timeout=60.0):
    """The next `count` replies, by worker."""
    replies, deadline = {}, time.monotonic() + timeout
    while len(replies) < count:
        assert time.monotonic() < deadline, f"only these came: {replies}"
        replies.update(transport.receive(1.0))
    return replies


def ask_all(transport, order):
    for worker in range(transport.workers):
        transport.send(worker, order)
    replies = gather(transport, transport.workers)
    return [replies[worker] for worker in range(transport.workers)]


def eventually(condition, timeout=20.0):
    deadline = time.monotonic() + timeout
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return met


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
