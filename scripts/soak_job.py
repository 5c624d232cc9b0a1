"""One launch of the real command, seen from outside. The soak and the fault tests share it."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

ADADMM = str(Path(sys.executable).with_name("adadmm"))
SECONDS = 120.0  # a launch that takes longer over any one thing has hung
EXIT_SECONDS = 10.0  # for the other processes to follow the master


class Failure(Exception):
    """The product broke a promise."""


class Job:
    """Runs in `folder`, with `run` there as its output_dir. Whatever is left of it is killed on exit."""

    def __init__(self, command: Sequence[str], folder: Path) -> None:
        self.output = folder / "run"
        self.temporary = folder / "temporary"
        self.temporary.mkdir(parents=True, exist_ok=True)
        self._log = folder / "console.log"
        self._seen: set[psutil.Process] = set()
        self._over = False
        with self._log.open("a") as log:
            print("$", *command, file=log, flush=True)
            self._process = subprocess.Popen(
                [*command, "output_dir=run"],
                cwd=folder,
                env=os.environ | {"TMPDIR": str(self.temporary)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # marks its processes, even after their parent has died
            )
        self.master = psutil.Process(self._process.pid)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.kill_all()
        self._process.wait(SECONDS)

    def running(self) -> bool:
        return self._process.poll() is None

    def console(self) -> str:
        return self._log.read_text(errors="replace")

    def result(self) -> dict[str, Any]:
        """result.json, or nothing before it is written."""
        try:
            return json.loads((self.output / "result.json").read_text())
        except FileNotFoundError:
            return {}

    def processes(self) -> list[psutil.Process]:
        if self._over:  # the session's number may be another's by now
            return []
        with suppress(psutil.NoSuchProcess):
            self._seen.update(self.master.children(recursive=True))  # torchrun gives each rank a session of its own
        for pid in psutil.pids():
            with suppress(OSError, psutil.NoSuchProcess):
                if os.getsid(pid) == self.master.pid:
                    self._seen.add(psutil.Process(pid))
        living = [process for process in self._seen if _is_alive(process)]
        self._over = not living
        return living

    def servers(self) -> list[psutil.Process]:
        return _children(self.master)

    def workers(self) -> list[psutil.Process]:
        return [worker for server in self.servers() for worker in _children(server)]

    def kill_all(self) -> None:
        for process in self.processes():
            send(process, signal.SIGKILL)

    def until(self, condition: Callable[[], object], what: str, pause: float = 0.02) -> bool:
        """False if the command ends first."""
        deadline = time.monotonic() + SECONDS
        while self.running():
            if condition():
                return True
            if time.monotonic() > deadline:
                raise Failure(f"hung for {SECONDS:g} seconds before {what}")
            time.sleep(pause)
        return False

    def finish(self) -> int:
        """Waits for the command's exit code, and for the end of all its processes."""
        self.until(lambda: False, "its end")
        deadline = time.monotonic() + EXIT_SECONDS
        while left := self.processes():
            if time.monotonic() > deadline:
                raise Failure(f"left {left} for {EXIT_SECONDS:g} seconds")
            time.sleep(0.05)
        return self._process.returncode


def send(process: psutil.Process, number: int) -> bool:
    """False if the process has gone."""
    try:
        process.send_signal(number)
    except psutil.NoSuchProcess:
        return False
    return True


def _children(parent: psutil.Process) -> list[psutil.Process]:
    try:
        return sorted(filter(_is_alive, parent.children()), key=lambda child: child.pid)
    except psutil.NoSuchProcess:
        return []


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
