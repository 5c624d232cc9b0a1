"""A fork of this process, with as much of `subprocess.Popen`'s interface as the fork server's owner needs."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable

_LOOK_SECONDS = 0.002


class Clone:
    def __init__(self, run: Callable[[], object], private: socket.socket) -> None:
        """The fork closes `private`, calls `run` and exits."""
        sys.stdout.flush()
        sys.stderr.flush()
        self._code: int | None = None
        self._pid = os.fork()
        if self._pid == 0:
            try:
                os.setpgid(0, 0)  # torchrun signals a rank's whole group, and the rank decides what follows
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                private.close()
                run()
            finally:
                os._exit(1)

    def poll(self) -> int | None:
        if self._code is None:
            try:
                ended, outcome = os.waitpid(self._pid, os.WNOHANG)
                self._code = os.waitstatus_to_exitcode(outcome) if ended else None
            except ChildProcessError:  # SIGCHLD is ignored, so the system has reaped it
                self._code = 0
        return self._code

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self._pid, signal.SIGKILL)

    def wait(self, timeout: float) -> int:
        deadline = time.monotonic() + timeout
        while (code := self.poll()) is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired("a fork", timeout)
            time.sleep(_LOOK_SECONDS)
        return code
