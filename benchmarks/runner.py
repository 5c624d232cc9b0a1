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

from benchmarks.problems import Problem
from benchmarks.solvers import Setting, Solver

ROOT = Path(__file__).resolve().parent.parent
PEERS_PYTHON = ROOT / ".venv-peers" / "bin" / "python"

_START_SECONDS = 300
_REPLY_SECONDS = 0.5  # for what the child does off the clock
_SETTLE_SECONDS = 0.15  # BLAS threads spin for a while after the objective is worked out, on the solver's cores


@dataclass(frozen=True)
class Trial:
    seconds: float = math.inf  # infinite if the fit ran out of time or failed
    objective: float = math.inf
    failure: str | None = None


class Runner:
    """Starts its child when first needed, and again after a fit that had to be cut short."""

    def __init__(self, solver: Solver, problem: Problem, folder: Path, log: Path) -> None:
        self.solver, self.problem, self.folder, self.log = solver, problem, folder, log
        self.least_objective = math.inf
        self._child: subprocess.Popen[bytes] | None = None
        self._cannot_start: str | None = None

    def fit(self, tol: float, setting: Setting, limit: float) -> Trial:
        if self._child is None and self._cannot_start is None:
            self._cannot_start = self._start()
        if self._cannot_start:
            return Trial(failure=self._cannot_start)
        assert self._child and self._child.stdin
        time.sleep(_SETTLE_SECONDS)
        request = json.dumps({"tol": tol, "setting": setting, "limit": limit})
        with suppress(BrokenPipeError):  # a child that has died is reported by the read below
            self._child.stdin.write(f"{request}\n".encode())
        reply = self._read(limit + _REPLY_SECONDS)
        if reply is None:
            return Trial()
        if "failure" in reply:
            return Trial(failure=reply["failure"])
        objective = self.problem.objective(reply["coef"], reply["intercept"])
        if not math.isfinite(objective):
            return Trial(failure="its model is not finite")
        self.least_objective = min(self.least_objective, objective)
        return Trial(reply["seconds"], objective) if reply["seconds"] <= limit else Trial()

    def close(self) -> None:
        """End the child's whole process group: Spark has a JVM and workers in it."""
        if self._child is not None:
            child, self._child = self._child, None
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait(timeout=30)
            assert child.stdin and child.stdout
            child.stdin.close()
            child.stdout.close()

    def _start(self) -> str | None:
        python = sys.executable if self.solver.role == "ours" else PEERS_PYTHON
        with self.log.open("ab") as log:
            self._child = subprocess.Popen(
                [python, "-m", "benchmarks.child", self.solver.name, self.folder],
                cwd=ROOT,
                env=os.environ | {"SPARK_LOCAL_DIRS": str(self.folder)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                bufsize=0,
                start_new_session=True,
            )
        reply = self._read(_START_SECONDS)
        return f"not ready in {_START_SECONDS} s" if reply is None else reply.get("failure")

    def _read(self, seconds: float) -> dict[str, Any] | None:
        """The child's next reply, or None if it is late."""
        assert self._child and self._child.stdout
        deadline = time.monotonic() + seconds
        line = bytearray()
        while not line.endswith(b"\n"):
            if not select.select([self._child.stdout], [], [], max(0, deadline - time.monotonic()))[0]:
                self.close()
                return None
            chunk = self._child.stdout.read(1 << 16)
            if not chunk:
                self.close()
                return {"failure": f"its process died; see {self.log.name}"}
            line += chunk
        return json.loads(line)
