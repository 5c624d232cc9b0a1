"""Judges many seeds. Spawned processes cannot import a package's __main__, so what they run is here."""

import logging
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from threadpoolctl import threadpool_limits

from benchmarks.stress.judge import Outcome, judge


def judge_all(cases: Sequence[tuple[int, bool]], jobs: int, time_limit: float) -> Iterator[Outcome]:
    """Each case is a seed, and whether its variant is meant."""
    work = partial(_judge_with_alarm, time_limit=time_limit)
    if jobs == 1:
        _prepare()
        yield from map(work, cases)
    else:
        with ProcessPoolExecutor(jobs, get_context("spawn"), _prepare) as pool:
            yield from pool.map(work, cases)


def _prepare() -> None:
    def give_up(*_: object) -> None:
        raise TimeoutError("The fit ignored its time limit.")

    logging.disable()
    torch.set_num_threads(1)
    threadpool_limits(1)
    signal.signal(signal.SIGALRM, give_up)


def _judge_with_alarm(case: tuple[int, bool], time_limit: float) -> Outcome:
    signal.alarm(round(2 * time_limit) + 30)
    try:
        return judge(case[0], time_limit, case[1])
    finally:
        signal.alarm(0)
