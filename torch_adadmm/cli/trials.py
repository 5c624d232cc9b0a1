"""Under torchrun, rank 0 has the sweeper, and tells the other ranks each job that it picks."""

import itertools
import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from torch_adadmm.cli.restarts import LOOK_SECONDS, WORD_SECONDS, launch_id
from torch_adadmm.errors import RunError
from torch_adadmm.transport.environment import current_rank


def _key(number: int) -> str:
    """The store keeps the keys of earlier attempts."""
    return f"adadmm/{launch_id()}/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}/trial-{number}"


def announce(number: int, overrides: Sequence[str] | None) -> None:
    """None says that there are no more."""
    if current_rank() is not None:
        from torch_adadmm.transport.distributed.rendezvous import open_store

        with suppress(RuntimeError):  # without the store, the other ranks are not waiting either
            open_store().set(_key(number), json.dumps(overrides))


def announced(stopped: Callable[[], bool]) -> Iterator[Sequence[str]]:
    from torch_adadmm.transport.distributed.rendezvous import open_store

    for number in itertools.count():
        deadline = time.monotonic() + WORD_SECONDS
        try:
            while not open_store().check([_key(number)]):
                if stopped():
                    return
                if time.monotonic() > deadline:
                    raise RunError(f"Rank 0 named no next job within {WORD_SECONDS:g} seconds.")
                time.sleep(LOOK_SECONDS)
            overrides = json.loads(open_store().get(_key(number)))
        except RuntimeError as error:
            if isinstance(error, RunError):
                raise
            return  # the store has gone with rank 0, which gives the reason
        if overrides is None:
            return
        yield overrides
