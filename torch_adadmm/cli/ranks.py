"""What the command does differently under torchrun, where every rank reads the config and only rank 0 reports."""

import signal
from collections.abc import Iterable
from contextlib import suppress

from torch_adadmm.cli.console import say
from torch_adadmm.cli.job import Job
from torch_adadmm.cli.restarts import Listener, tell_ranks
from torch_adadmm.cli.signals import StopSignal
from torch_adadmm.errors import InputError, RunError
from torch_adadmm.transport.environment import current_rank

GRACE_SECONDS = 5


def serve_jobs(jobs: Iterable[Job], stop: StopSignal) -> int:
    """All that a rank above 0 does. Returns its exit code."""
    # torchrun signals every rank at once. A worker that left at once would turn `interrupted` into `failed`.
    stop.relay = lambda: signal.alarm(GRACE_SECONDS)
    listener = Listener()
    for job in jobs:
        if stop.came():
            break
        try:
            job.work()
        except (InputError, RunError) as error:
            if not stop.came():
                say(f"error on rank {current_rank()}: {error}")
                return 2 if isinstance(error, InputError) else 1
        if not stop.came() and listener.hears_failure(job.number):
            return 1  # rank 0 gives the reason
    return 128 + stop.number if stop.came() else 0


def release(jobs: Iterable[Job]) -> None:
    """Tells the other ranks, if there are any, that rank 0 will not run these jobs."""
    if current_rank() is None:
        return
    from torch_adadmm.transport.distributed.torchrun import TorchrunTransport
    from torch_adadmm.transport.wire.codec import Codec
    from torch_adadmm.transport.wire.options import LinkOptions

    with suppress(RunError):  # without the store, the other ranks are not waiting either
        for job in jobs:
            TorchrunTransport(LinkOptions(Codec(()), timeout=job.settings.worker_timeout), job.number).close()
            tell_ranks(job.number, failed=False)
