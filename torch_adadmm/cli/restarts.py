"""What `torchrun --max-restarts` needs of the command: to know its own earlier attempts, and to fail on every node."""

import hashlib
import os
import secrets
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from torch_adadmm.cli.lineage import lineage
from torch_adadmm.transport.environment import current_rank, local_world_size, world_size

WORD_SECONDS = 180.0  # for rank 0 to end its other workers and save the model
LOOK_SECONDS = 0.05


def launch_id() -> str | None:
    """The same for all attempts that one torchrun job makes at one command, and None without an agent."""
    if current_rank() is None or "TORCHELASTIC_RUN_ID" not in os.environ:
        return None
    return hashlib.blake2b(repr((lineage(), sys.argv[1:])).encode(), digest_size=6).hexdigest()


class Listener:
    """Learns how a job ended on rank 0. An agent whose ranks all exit with 0 takes no part in a restart.

    The store keeps the keys of earlier attempts, so each process is told under a token of its own.
    """

    def __init__(self) -> None:
        self._token = secrets.token_hex(8)
        if _several_nodes():
            from torch_adadmm.transport.distributed.rendezvous import open_store

            with suppress(RuntimeError):  # the job meets the same error, and reports it
                open_store().set(f"adadmm/listener-{current_rank()}", self._token)

    def hears_failure(self, job: int) -> bool:
        if not _several_nodes():
            return False
        try:  # if the store has gone, there is no restart to join
            return await_word(f"adadmm/{self._token}/job-{job}") == b"failed"
        except TimeoutError:
            return True


def await_word(key: str, stopped: Callable[[], bool] = lambda: False) -> bytes | None:
    """Rank 0's, or TimeoutError. None once `stopped`, or if the store has gone with rank 0 or its agent."""
    from torch_adadmm.transport.distributed.rendezvous import open_store

    deadline = time.monotonic() + WORD_SECONDS
    try:
        while not open_store().check([key]):
            if stopped():
                return None
            if time.monotonic() > deadline:
                raise TimeoutError
            time.sleep(LOOK_SECONDS)
        return bytes(open_store().get(key))
    except RuntimeError:
        return None


def tell_ranks(job: int, *, failed: bool) -> None:
    """Rank 0's word to each Listener."""
    if not _several_nodes():
        return
    from torch_adadmm.transport.distributed.rendezvous import open_store

    with suppress(RuntimeError):
        store = open_store()
        for key in (f"adadmm/listener-{rank}" for rank in range(1, world_size())):
            if store.check([key]):
                store.set(f"adadmm/{store.get(key).decode()}/job-{job}", "failed" if failed else "done")


def _several_nodes() -> bool:
    has_agent = current_rank() is not None and "TORCHELASTIC_RUN_ID" in os.environ
    return has_agent and local_world_size() < world_size()
