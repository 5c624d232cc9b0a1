"""Tells a restart of a torchrun job from a new launch, also where rank 0 has moved to another agent.

The job is named after the agent that first had rank 0. Each agent keeps that name in its own folder of logs, and
offers it to a later rank 0 that has none. So it lasts as long as any agent that has heard it.
"""

import hashlib
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch_adadmm.errors import RunError
from torch_adadmm.transport.environment import current_rank, local_rank

MEET_SECONDS = 120.0  # for the other nodes to import torch
LOOK_SECONDS = 0.02
_NOTE = "adadmm-launch"
_AGREED = "adadmm/launch/agreed"


def lineage() -> str:
    """The run id will not do, as it is `none` or the user's own, nor the restart count, which each agent keeps."""
    marks = socket.gethostname(), os.environ["TORCHELASTIC_RUN_ID"], _agent()
    return _recalled() or hashlib.blake2b(repr(marks).encode(), digest_size=8).hexdigest()


def agree_on_lineage(stopped: Callable[[], bool]) -> None:
    """Every rank calls this at the start of an attempt. The first of each node speaks for its agent."""
    if current_rank() is None or local_rank() or (folder := _agents_folder()) is None:
        return
    nodes = int(os.environ.get("GROUP_WORLD_SIZE", 1))
    with suppress(RuntimeError, RunError, OSError):  # the job meets a broken store too, and reports it
        if name := lineage() if nodes == 1 else _meet(nodes, stopped):
            (folder / _NOTE).write_text(name)


def _meet(nodes: int, stopped: Callable[[], bool]) -> str | None:
    """Keys from an earlier attempt do no harm: a rank 0 that could see them has been rank 0 before, and has a name."""
    from torch_adadmm.transport.distributed.rendezvous import open_store

    store = open_store()
    if current_rank():
        store.set(f"adadmm/launch/offer-{os.environ['GROUP_RANK']}", _recalled())
        return next(iter(_gather(store, [_AGREED], stopped)), None)
    offers = [] if _recalled() else _gather(store, [f"adadmm/launch/offer-{node}" for node in range(1, nodes)], stopped)
    name = next(filter(None, offers), lineage())
    store.set(_AGREED, name)
    return name


def _gather(store: Any, keys: list[str], stopped: Callable[[], bool]) -> list[str]:
    deadline = time.monotonic() + MEET_SECONDS
    while not (store.check(keys) or stopped()) and time.monotonic() < deadline:
        time.sleep(LOOK_SECONDS)
    return [store.get(key).decode(errors="replace") for key in keys if store.check([key])]


def _recalled() -> str:
    with suppress(OSError):
        if folder := _agents_folder():
            return (folder / _NOTE).read_text()
    return ""


def _agents_folder() -> Path | None:
    # The file is <the agent's own folder>/attempt_<n>/<rank>/error.json, also with a script between it and us.
    folders = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", "")).parents
    return folders[2] if len(folders) > 2 and folders[1].name.startswith("attempt_") else None


def _agent() -> str:
    if folder := _agents_folder():
        return str(folder)
    with suppress(OSError):  # containers repeat their pids, so the parent's start time is added
        return f"{os.getppid()} {Path(f'/proc/{os.getppid()}/stat').read_text().rpartition(')')[2].split()[19]}"
    return str(os.getppid())
