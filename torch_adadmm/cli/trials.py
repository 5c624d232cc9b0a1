"""Under torchrun, rank 0 has the sweeper, and tells the other ranks each job that it picks."""

import itertools
import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from torch_adadmm.cli.restarts import WORD_SECONDS, await_word, launch_id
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
    for number in itertools.count():
        try:
            word = await_word(_key(number), stopped)
        except TimeoutError:
            raise RunError(f"Rank 0 named no next job within {WORD_SECONDS:g} seconds.") from None
        if word is None or (overrides := json.loads(word)) is None:
            return
        yield overrides
