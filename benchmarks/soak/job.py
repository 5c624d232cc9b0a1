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
LOOK_SECONDS = 0.3  # between looks for new processes, while it waits


class Failure(Exception):
    """The product broke a promise."""


class Job:
    """Runs in `folder`, with `run` there as its output_dir. Whatever is left of it is killed on exit."""

    def __init__(self, command: Sequence[str], folder: Path) -> None:
        self.folder = folder
        self.output = folder / "run"
        self.temporary = folder / "temporary"
        self.temporary.mkdir(parents=True, exist_ok=True)
        self._log = folder / "console.log"
        self._roots: list[psutil.Process] = []
        self._sessions: set[int] = set()  # they mark its processes, even after their parent has died
        self._seen: dict[psutil.Process, float] = {}  # with the CPU seconds of each
        self._next_look = 0.0
        self._start([*command, "output_dir=run"])

    def _start(self, command: list[str]) -> None:
        with self._log.open("a") as log:
            print("$", *command, file=log, flush=True)
            self._process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=os.environ | {"TMPDIR": str(self.temporary)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._adopt(self._process.pid)

    def _adopt(self, leader: int) -> None:
        self._roots.append(psutil.Process(leader))
        self._seen[self._roots[-1]] = 0.0
        self._sessions.add(leader)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.kill_all()
        self.until(lambda: False, "it died")

    @property
    def master(self) -> psutil.Process:
        return self._roots[0]

    @property
    def cpu_seconds(self) -> float:
        """Of all its processes, as far as the last look at each."""
        return sum(self._seen.values())

    def running(self) -> bool:
        return self._process.poll() is None

    def exit_code(self) -> int:
        return self._process.returncode

    def console(self) -> str:
        return self._log.read_text(errors="replace")

    def result(self, folder: Path | None = None) -> dict[str, Any]:
        """result.json, or nothing before it is written."""
        try:
            return json.loads(((folder or self.output) / "result.json").read_text())
        except FileNotFoundError:
            return {}

    def processes(self) -> list[psutil.Process]:
        found = [process for root in self._roots for process in family(root)]
        for pid in psutil.pids():
            with suppress(OSError, psutil.NoSuchProcess):
                if os.getsid(pid) in self._sessions:
                    found.append(psutil.Process(pid))
        living = list(filter(is_alive, {*self._seen, *found}))
        self._sessions.clear()  # the number of an empty session may become another's
        for process in living:
            with suppress(OSError, psutil.NoSuchProcess):
                self._seen[process] = sum(process.cpu_times()[:2])
                # torchrun gives each rank a session. A new agent is in ours for a moment.
                self._sessions |= {os.getsid(process.pid)} - {os.getsid(0)}
        return living

    def servers(self) -> list[psutil.Process]:
        return children(self.master)

    def workers(self) -> list[psutil.Process]:
        return [worker for server in self.servers() for worker in children(server)]

    def kill_all(self) -> None:
        for process in self.processes():
            send(process, signal.SIGKILL)

    def until(self, condition: Callable[[], object], what: str, pause: float = 0.02) -> bool:
        """False if the command ends first."""
        deadline = time.monotonic() + SECONDS
        while self.running():
            if condition():
                return True
            if time.monotonic() > self._next_look:
                self.processes()
                self._next_look = time.monotonic() + LOOK_SECONDS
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
        return self.exit_code()


def send(process: psutil.Process, number: int) -> bool:
    """False if the process has gone."""
    try:
        process.send_signal(number)
    except psutil.NoSuchProcess:
        return False
    return True


def family(root: psutil.Process) -> list[psutil.Process]:
    """A process and its descendants, or nothing if it has gone."""
    try:
        return [root, *root.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def children(parent: psutil.Process) -> list[psutil.Process]:
    try:
        return sorted(filter(is_alive, parent.children()), key=lambda child: child.pid)
    except psutil.NoSuchProcess:
        return []


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
