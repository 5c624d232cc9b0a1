"""Judges many seeds. Spawned processes cannot import a package's __main__, so what they run is here."""

import logging
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from threadpoolctl import threadpool_limits

from benchmarks.stress.judge import Outcome, judge


def judge_all(seeds: range, jobs: int, time_limit: float) -> Iterator[Outcome]:
    work = partial(_judge_with_alarm, time_limit=time_limit)
    if jobs == 1:
        _prepare()
        yield from map(work, seeds)
    else:
        with ProcessPoolExecutor(jobs, get_context("spawn"), _prepare) as pool:
            yield from pool.map(work, seeds)


def _prepare() -> None:
    def give_up(*_: object) -> None:
        raise TimeoutError("The fit ignored its time limit.")

    logging.disable()
    torch.set_num_threads(1)
    threadpool_limits(1)
    signal.signal(signal.SIGALRM, give_up)


def _judge_with_alarm(seed: int, time_limit: float) -> Outcome:
    signal.alarm(round(2 * time_limit) + 30)
    try:
        return judge(seed, time_limit)
    finally:
        signal.alarm(0)
