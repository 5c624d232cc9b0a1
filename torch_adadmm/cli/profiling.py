"""Completes the jobs that have a preset. Workers profile each table once, before any job is checked or run."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torch_adadmm.cli import ranks
from torch_adadmm.cli.job import Job, make_job
from torch_adadmm.cli.preset import finish_preset
from torch_adadmm.cli.restarts import tell_ranks
from torch_adadmm.data import Source
from torch_adadmm.data.inference.advice import Advice, advise
from torch_adadmm.errors import InputError
from torch_adadmm.run.observer import Observer


class _Stoppable(Observer):
    def __init__(self, stopped: Callable[[], bool]) -> None:
        self._stopped = stopped

    def interrupted(self) -> bool:
        return self._stopped()


def profilings_of(jobs: Sequence[Job]) -> list[Job]:
    """The other ranks serve them as jobs, under numbers that no job or script has."""
    first: dict[Source, Job] = {}
    for job in jobs:
        if job.preset:
            first.setdefault(job.source, replace(job, number=-2 - job.number))
    return list(first.values())


def completed(jobs: Sequence[Job], stopped: Callable[[], bool]) -> list[Job]:
    if not (waiting := profilings_of(jobs)):
        return list(jobs)
    from torch_adadmm.problems.train import profile_of  # it imports torch

    advice = {}
    try:
        while waiting:
            waiting[0].check()
            job = waiting.pop(0)
            try:
                advice[job.source] = advise(profile_of(job.source, job.settings, _Stoppable(stopped), job.number))
            finally:
                tell_ranks(job.number, failed=False)
        return [_complete(job, advice[job.source]) if job.preset else job for job in jobs]
    except InputError:
        ranks.release([*waiting, *jobs])
        raise


def _complete(job: Job, advice: Advice) -> Job:
    assert job.preset is not None
    preset, config = finish_preset(job.preset, job.config, advice)
    return make_job(job.number, job.variant, config, in_sweep=bool(job.name), preset=preset)
