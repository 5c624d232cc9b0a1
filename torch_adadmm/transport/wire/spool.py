"""A file in memory through which the master and its own child pass long messages, at one copy each.

The two take turns, and each has read a message whole before it writes the next. So one file serves both ways.
It has no name, and is gone when both have closed it or died.
"""

import os
import threading
from collections.abc import Sequence
from typing import Self


class Spool:
    """Read and written by system calls: a mapping would cost a fault a page, and could end in SIGBUS."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._lock = threading.Lock()  # a closed descriptor's number may soon be another file's

    @classmethod
    def create(cls) -> Self | None:
        """None where the system has no such files."""
        try:
            return cls(os.memfd_create("adadmm-spool"))
        except (AttributeError, OSError):
            return None

    def write(self, parts: Sequence[bytes | memoryview]) -> bool:
        """False if the file is closed or cannot take them, so that they must go another way."""
        with self._lock:
            try:
                return os.pwritev(self.descriptor, parts, 0) == sum(map(len, parts))
            except OSError:
                return False

    def read_into(self, body: memoryview) -> bool:
        """False if the file is closed or holds too little."""
        with self._lock:
            try:
                return os.preadv(self.descriptor, [body], 0) == len(body)
            except OSError:
                return False

    def close(self) -> None:
        with self._lock:
            if self.descriptor >= 0:
                os.close(self.descriptor)
            self.descriptor = -1
