"""A timeout for every call to torch's store. Its own covers only `wait`: the others block for ever on a cut link."""

import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def answers_within(seconds: float, port: int) -> Iterator[None]:
    """For the connections to `port` that are opened inside. A call that is not answered raises RuntimeError."""
    before = _sockets()
    yield
    limit = struct.pack("ll", int(seconds), int(seconds % 1 * 1e6))
    for descriptor, _ in _sockets() - before:
        # A copy of the descriptor, of which only the options of the socket itself matter.
        with suppress(OSError), socket.fromfd(descriptor, socket.AF_INET6, socket.SOCK_STREAM) as copy:
            if copy.getpeername()[1:2] == (port,):
                copy.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, limit)


def _sockets() -> set[tuple[int, int]]:
    """This process's, each with its inode, since a descriptor's number may be used again."""
    found = set()
    for path in Path("/proc/self/fd").glob("*"):
        with suppress(OSError):
            if path.is_socket():
                found.add((int(path.name), path.stat().st_ino))
    return found
