"""A fault, and the moment at which it strikes."""

import signal
import time
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum

import psutil

from benchmarks.soak.job import Job, send
from benchmarks.soak.nodes import Nodes

# The most seconds between the start of a phase and its fault.
PHASES = {
    "imports": 3.0,
    "worker start": 0.05,
    "reading": 0.02,
    "solve": 0.4,
    "checkpoint write": 0.0,
    "after a fold": 0.2,
    "result write": 0.0,
    "between jobs": 0.05,
}
CUT_SECONDS, SLOW_RATE = 0.6, "2mbit"
FIRST_JOB, LAST_JOB = "max_iter=100000", "max_iter=100001"  # of a sweep
PAUSE_SECONDS = 1.0  # well within worker_timeout


class Blow(Enum):
    KILL_WORKER = "worker", signal.SIGKILL, "a worker is killed"
    STOP_WORKER = "worker", signal.SIGSTOP, "a worker is stopped"
    PAUSE_WORKER = "worker", signal.SIGSTOP, "a worker is paused"
    KILL_SERVER = "fork server", signal.SIGKILL, "the fork server is killed"
    KILL_MASTER = "master", signal.SIGKILL, "the master is killed"
    TERMINATE = "master", signal.SIGTERM, "SIGTERM to the master"
    INTERRUPT = "master", signal.SIGINT, "SIGINT to the master"
    KILL_JOB = "job", signal.SIGKILL, "the job is killed"
    KILL_NODE = "node", signal.SIGKILL, "a node is killed"
    ADD_NODE = "node", 0, "a node joins"
    CUT_LINK = "link", 0, "a link is cut for a moment"
    SLOW_LINK = "link", 0, "a link turns slow"
    LOSE_NODE = "link", 0, "a node is cut off"
    LOSE_MASTER = "link", signal.SIGKILL, "the master's host vanishes"

    def __init__(self, target: str, number: int, label: str) -> None:
        self.target, self.number, self.label = target, number, label


@dataclass(frozen=True)
class Fault:
    blow: Blow
    phase: str
    seconds: float
    pick: int  # chooses the worker or the node

    def strike(self, job: Job) -> bool:
        """False if the run was over first."""
        try:
            if not self._await_phase(job):
                return False
            time.sleep(self.seconds)
            return job.running() and job.result().get("status") != "converged" and self._deal(job)
        except psutil.NoSuchProcess:
            return False

    def _deal(self, job: Job) -> bool:
        if self.blow.target == "master":
            return send(job.master, self.blow.number)
        if self.blow is Blow.KILL_JOB:
            job.kill_all()
        elif self.blow.target == "node":
            assert isinstance(job, Nodes)
            if self.blow is Blow.ADD_NODE:
                return job.add_node()
            job.kill_node(self.pick)
        elif self.blow.target == "link":
            assert isinstance(job, Nodes)
            self._harm_link(job)
        else:
            return self._signal_one(job)
        return True

    def _harm_link(self, job: Nodes) -> None:
        network, node = job.network, job.other_node(self.pick)
        assert network is not None
        if self.blow is Blow.SLOW_LINK:
            network.slow_link(node, SLOW_RATE)
        elif self.blow is Blow.LOSE_MASTER:
            for other in range(1, len(network.names)):
                network.set_link(other, "down")
            job.kill(0)
        else:
            network.set_link(node, "down")
            if self.blow is Blow.LOSE_NODE:
                job.write_off(node)
            else:
                time.sleep(CUT_SECONDS)
                network.set_link(node, "up")

    def _signal_one(self, job: Job) -> bool:
        find = job.workers if self.blow.target == "worker" else job.servers
        job.until(find, f"it had a {self.blow.target}")
        if not (victims := find()):
            return False
        victim = victims[self.pick % len(victims)]
        hit = send(victim, self.blow.number)
        if self.blow is Blow.PAUSE_WORKER:
            time.sleep(PAUSE_SECONDS)
            send(victim, signal.SIGCONT)
        return hit

    def _await_phase(self, job: Job) -> bool:
        if self.phase == "imports":
            return True
        if self.phase == "worker start":
            return job.until(job.workers, "a worker started", pause=0.025)
        if self.phase == "reading":
            assert isinstance(job, Nodes)
            return job.until(job.are_connected, "the workers joined", pause=0.005)
        if self.phase in ("result write", "between jobs"):
            first = job.output.with_name(FIRST_JOB)
            if self.phase == "result write":
                return job.until((first / "model.npz").exists, "the first job's model", pause=0.002)
            return job.until(lambda: job.result(first).get("status") == "converged", "the first job's end", pause=0.002)
        if not job.until(lambda: _is_solving(job), "the solve", pause=0.05):
            return False
        if self.phase == "after a fold":
            return job.until(lambda: "Fold 1 of" in (job.output / "train.log").read_text(), "the end of a fold")
        if self.phase == "checkpoint write":
            master = job.master.pid
            return job.until(lambda: _is_writing(job, master), "a checkpoint", pause=0.0005)
        return True


def _is_solving(job: Job) -> bool:
    """The pids tell this launch's result.json from that of the one before."""
    reported = {worker["pid"] for worker in job.result().get("workers", [])}
    return any(map(psutil.pid_exists, reported)) and any(process.pid in reported for process in job.processes())


def _is_writing(job: Job, master: int) -> bool:
    with suppress(FileNotFoundError):
        return any(file.name.endswith(f".{master}.part") for file in (job.output / "checkpoint").iterdir())
    return False
