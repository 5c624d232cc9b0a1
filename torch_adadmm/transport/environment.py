"""This process's place among torchrun's ranks. It imports no torch, so that a command can ask at no cost."""

import os


def current_rank() -> int | None:
    """This process's rank, or None when it is not under torchrun."""
    launched = all(name in os.environ for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "MASTER_ADDR", "MASTER_PORT"))
    return int(os.environ["RANK"]) if launched else None


def world_size() -> int:
    """The number of ranks, the master included; 1 when not under torchrun."""
    return 1 if current_rank() is None else int(os.environ["WORLD_SIZE"])


def local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK", 0))


def local_world_size() -> int:
    """The number of ranks on this node."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def shares_node_with_master() -> bool:
    return current_rank() == local_rank()
