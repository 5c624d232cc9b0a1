"""Runs the fits of one solver on one problem in a child process, and judges the models that come back."""

import json
import math
import os
import select
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems import Problem
from benchmarks.solvers import Setting, Solver

ROOT = Path(__file__).resolve().parent.parent
PEERS_PYTHON = ROOT / ".venv-peers" / "bin" / "python"

_START_SECONDS = 300
_REPLY_SECONDS = 30  # for what the child does off the clock
_SETTLE_SECONDS = 0.15  # BLAS threads spin for a while after the objective is worked out, on the solver's cores


@dataclass(frozen=True)
class Trial:
    seconds: float = math.inf  # infinite if the fit ran out of time or failed
    objective: float = math.inf
    failure: str | None = None


class Host:
    """A solver's child process, which serves a whole run and starts when first needed. See child.py."""

    def __init__(self, solver: Solver, log: Path) -> None:
        self.solver, self.log = solver, log
        self.fitter: int | None = None  # its process id, while there is one
        self._child: subprocess.Popen[bytes] | None = None

    def start_fitter(self, folder: Path) -> str | None:
        """Gives the reason if that fails."""
        if self._child is None:
            python = sys.executable if self.solver.role == "ours" else PEERS_PYTHON
            with self.log.open("ab") as log:
                self._child = subprocess.Popen(
                    [python, "-m", "benchmarks.child", self.solver.name],
                    cwd=ROOT,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    bufsize=0,
                    start_new_session=True,
                )
        reply = self.ask({"folder": str(folder)}, _START_SECONDS)
        if reply and "fitter" in reply:
            self.fitter = reply["fitter"]
            reply = self._read(_START_SECONDS)
        return f"not ready in {_START_SECONDS} s" if reply is None else reply.get("failure")

    def ask(self, request: dict[str, Any], seconds: float) -> dict[str, Any] | None:
        """The reply, or None if it is late."""
        assert self._child and self._child.stdin
        with suppress(BrokenPipeError):  # a child that has died is reported by the read below
            self._child.stdin.write(f"{json.dumps(request)}\n".encode())
        return self._read(seconds)

    def end_fitter(self) -> None:
        self._kill_fitter()
        while self.fitter is not None:
            self._read(_REPLY_SECONDS)

    def close(self) -> None:
        self._kill_fitter()
        self.fitter = None
        if self._child is not None:
            child, self._child = self._child, None
            child.kill()
            child.wait(timeout=30)
            assert child.stdin and child.stdout
            child.stdin.close()
            child.stdout.close()

    def _kill_fitter(self) -> None:
        if self.fitter is not None:
            with suppress(ProcessLookupError):
                os.killpg(self.fitter, signal.SIGKILL)

    def _read(self, seconds: float) -> dict[str, Any] | None:
        assert self._child and self._child.stdout
        died = {"failure": f"its process died; see {self.log.name}"}
        if not select.select([self._child.stdout], [], [], seconds)[0]:
            self.close()
            return None
        if not (line := self._child.stdout.readline()):  # replies are short enough to arrive whole
            self.close()
            return died
        reply = json.loads(line)
        if "ended" not in reply:
            return reply
        self.fitter = None
        return None if reply["ended"] == -signal.SIGALRM else died


class Runner:
    """Starts a fitter when first needed, and again after a fit that had to be cut short."""

    def __init__(self, host: Host, problem: Problem, folder: Path) -> None:
        self.solver, self.problem, self.folder = host.solver, problem, folder
        self.least_objective = math.inf
        self._host = host
        self._cannot_start: str | None = None

    def fit(self, tol: float | None, setting: Setting, limit: float) -> Trial:
        if self._host.fitter is None and self._cannot_start is None:
            self._cannot_start = self._host.start_fitter(self.folder)
        if self._cannot_start:
            return Trial(failure=self._cannot_start)
        time.sleep(_SETTLE_SECONDS)
        reply = self._host.ask({"tol": tol, "setting": setting, "limit": limit}, limit + _REPLY_SECONDS)
        if reply is None:
            return Trial()
        if "failure" in reply:
            return Trial(failure=reply["failure"])
        with np.load(self.folder / "model.npz", allow_pickle=False) as model:
            objective = self.problem.objective(model["coef"], model["intercept"])
        if not math.isfinite(objective):
            return Trial(failure="its model is not finite")
        self.least_objective = min(self.least_objective, objective)
        return Trial(reply["seconds"], objective)

    def close(self) -> None:
        self._host.end_fitter()
