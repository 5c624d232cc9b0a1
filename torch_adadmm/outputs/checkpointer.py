"""Writes checkpoints on a thread, so that a slow disk holds up neither the master nor the workers."""

import errno
import threading
from pathlib import Path

from torch_adadmm.outputs.checkpoint import Checkpoint, write_checkpoint

WAIT_SECONDS = 120.0


class Checkpointer:
    """At most one checkpoint waits its turn: a newer one takes its place."""

    def __init__(self, path: Path) -> None:
        self.error: OSError | None = None  # of the latest write that failed
        self._path = path
        self._lock = threading.Lock()
        self._next: Checkpoint | None = None
        self._thread: threading.Thread | None = None

    @property
    def is_idle(self) -> bool:
        return self._thread is None

    def submit(self, checkpoint: Checkpoint) -> None:
        with self._lock:
            self._next = checkpoint
            if self._thread is None:
                self._thread = threading.Thread(target=self._write_all, name="adadmm-checkpoint", daemon=True)
                self._thread.start()

    def wait(self) -> None:
        """Returns once all that was submitted has been written, or has failed."""
        if thread := self._thread:
            thread.join(WAIT_SECONDS)
            if thread.is_alive():
                self.error = OSError(errno.ETIMEDOUT, f"the disk has not answered for {WAIT_SECONDS:g} seconds")

    def _write_all(self) -> None:
        while checkpoint := self._take():
            try:
                write_checkpoint(self._path, checkpoint)
            except OSError as error:
                self.error = error.with_traceback(None)  # which would keep the checkpoint in memory

    def _take(self) -> Checkpoint | None:
        with self._lock:
            checkpoint, self._next = self._next, None
            if checkpoint is None:
                self._thread = None
            return checkpoint
