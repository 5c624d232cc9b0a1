"""One run under faults: it is launched again after each that ends it, until it has converged."""

import random
import signal
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from scripts.soak_job import ADADMM, Failure, Job, send
from scripts.soak_problem import TOL, Problem

WEIGHTS = {
    ("worker", signal.SIGKILL): 6,
    ("worker", signal.SIGSTOP): 3,
    ("fork server", signal.SIGKILL): 1,
    ("master", signal.SIGKILL): 1,
    ("job", signal.SIGKILL): 2,
    ("master", signal.SIGTERM): 1,
    ("master", signal.SIGINT): 1,
}
# The most seconds between the start of a phase and its fault.
PHASES = {"imports": 3.0, "worker start": 0.05, "solve": 0.4, "checkpoint write": 0.0}
MOST_FAULTS = 3  # one more, on one worker, may rightly fail the run


@dataclass(frozen=True)
class Fault:
    target: str
    signal: signal.Signals
    phase: str
    seconds: float
    pick: int  # chooses the worker

    @classmethod
    def draw(cls, draws: random.Random) -> Self:
        ((target, number),) = draws.choices(list(WEIGHTS), list(WEIGHTS.values()))
        phase = draws.choice([phase for phase in PHASES if (target, phase) != ("worker", "imports")])
        return cls(target, number, phase, draws.uniform(0, PHASES[phase]), draws.randrange(12))

    @property
    def ends_launch(self) -> bool:
        return self.target in ("master", "job")

    @property
    def name(self) -> str:
        return f"{self.signal.name} to the {self.target}"

    def strike(self, job: Job) -> bool:
        """False if the run was over first."""
        if not self._await_phase(job):
            return False
        time.sleep(self.seconds)
        if not job.running() or job.result().get("status") == "converged":
            return False
        if self.target == "job":
            job.kill_all()
            return True
        if self.target == "master":
            return send(job.master, self.signal)
        find = job.workers if self.target == "worker" else job.servers
        job.until(find, f"it had a {self.target}", pause=0.005)
        victims = find()
        return bool(victims) and send(victims[self.pick % len(victims)], self.signal)

    def _await_phase(self, job: Job) -> bool:
        if self.phase == "imports":
            return True
        if self.phase == "worker start":
            return job.until(job.workers, "a worker started", pause=0.005)
        if not job.until(lambda: _is_solving(job), "the solve"):
            return False
        return self.phase == "solve" or job.until(lambda: _is_writing(job), "a checkpoint", pause=0.0002)


@dataclass
class Trial:
    problem: Problem
    optimum: float
    folder: Path
    draws: random.Random
    struck: list[Fault] = field(default_factory=list)
    launches: int = 0
    excess: float = 0.0  # of the model's objective over the optimum, relative

    def run(self) -> None:
        """Raises Failure unless the run ends at the optimum."""
        faults = [Fault.draw(self.draws) for _ in range(self.draws.randint(1, MOST_FAULTS))]
        faults.sort(key=lambda fault: list(PHASES).index(fault.phase))
        always = any(fault.phase == "checkpoint write" for fault in faults)
        settings = [f"checkpoint.seconds={0 if always else self.draws.choice([0, 0.2, 60])}", "worker_timeout=2"]
        command = [ADADMM, *self.problem.overrides(), *settings, "delay.seconds=0.04"]
        workers = self.draws.randint(2, 4)
        while not self._launch([*command, f"workers={workers}"], faults):
            workers = self.draws.choice([workers, self.draws.randint(1, 4)])
        self.excess = self.problem.objective_of(self.folder / "run") / self.optimum - 1
        if not abs(self.excess) <= TOL:
            raise Failure(f"converged to a model that is {self.excess:.2g} off the optimum")

    def _launch(self, command: list[str], faults: list[Fault]) -> bool:
        """Uses up the faults as far as one that ends the launch. Returns whether the run has converged."""
        self.launches += 1
        ending = None
        with Job(command, self.folder) as job:
            litter = set(job.temporary.glob("adadmm-*"))
            while faults and ending is None:
                if (fault := faults.pop(0)).strike(job):
                    self.struck.append(fault)
                    ending = fault if fault.ends_launch else None
            code, status = job.finish(), job.result().get("status")
        expected = {0} if ending is None else {0, -ending.signal, 128 + ending.signal}
        if ending and ending.signal == signal.SIGINT and ending.phase == "imports":
            expected.add(1)  # Python's own code, if it had yet to start the program
        if code not in expected or (code == 0 and status != "converged"):
            raise Failure(f"exited with code {code} and status {status}")
        # With the fork server dead too, nobody is left to remove the folder.
        spared = all(fault.target not in ("job", "fork server") for fault in self.struck)
        if spared and set(job.temporary.glob("adadmm-*")) - litter:
            raise Failure("left its temporary folder")
        return status == "converged"


def _is_solving(job: Job) -> bool:
    """The pids tell this launch's result.json from that of the one before."""
    reported = {worker["pid"] for worker in job.result().get("workers", [])}
    return bool(reported) and any(worker.pid in reported for worker in job.workers())


def _is_writing(job: Job) -> bool:
    with suppress(FileNotFoundError):
        return any(file.name.endswith(f".{job.master.pid}.part") for file in (job.output / "checkpoint").iterdir())
    return False
