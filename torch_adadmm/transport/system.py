"""What the transports ask of the kernel and the allocator. Each request may be refused."""

import contextlib
import ctypes
import functools
import os
import platform
import signal
import sys
from collections.abc import Iterator

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_LARGEST_REUSED_BYTES = 1 << 25  # the most that glibc accepts
_MOST_IDLE_BYTES = 1 << 26
_PR_SET_PDEATHSIG = 1  # from linux/prctl.h


def die_with_parent(parent: int) -> None:
    """Has Linux kill this process when its parent ends, even if it is stopped or busy."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:  # it ended before the request
        os._exit(1)


def stop_preempting() -> bool:
    """From now on this thread, and those it starts, keep their share of a core but do not seize it on waking."""
    with contextlib.suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            return True
    return False


@contextlib.contextmanager
def new_threads_do_not_preempt() -> Iterator[None]:
    changed = stop_preempting()
    try:
        yield
    finally:
        if changed:
            with contextlib.suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


def keep_freed_memory() -> None:
    """By default glibc hands large blocks back to the kernel, and each round pays again to fault them in.

    This holds for the whole process, so it is only for processes of our own.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _MOST_IDLE_BYTES)


def prefer_huge_pages() -> None:
    """For tensors of megabytes, whose small pages take longer to fault in than to fill. Call it before torch loads."""
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


@functools.cache
def reuse_large_blocks() -> None:
    """The gentle way, for a user's process: glibc keeps freed blocks up to the size of the largest it has seen freed.

    The block is never touched, so it takes no memory.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.malloc.restype = ctypes.c_void_p
        libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_LARGEST_REUSED_BYTES - (1 << 16)))))
