"""One run under faults: it is launched again after each that ends it, until it has converged."""

import random
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.soak.faults import FIRST_JOB, LAST_JOB, Blow, Fault
from benchmarks.soak.job import ADADMM, Failure, Job
from benchmarks.soak.network import Network, network
from benchmarks.soak.nodes import Nodes
from benchmarks.soak.plan import ON_NODES, Kind, Plan
from benchmarks.soak.problem import TOL, Problem

WORKER_TIMEOUT = 3
# A wait in each local solve makes the run last until its faults have struck.
DELAYS = {Kind.LOCAL: 0.08, Kind.REPLICAS: 0.08, Kind.HINGE: 0.04, Kind.FOLDS: 0.06, Kind.GROWTH: 0.7}
DELAYS |= {Kind.RANK_FOLDS: 0.03, Kind.SWEEP: 0.02}
TORCHRUN_DELAY = 0.4
SLOWNESS = 5  # of a worker that is slow for good: enough for the master to go on without it
PAUSES = 0.15, 4  # the chance of one, and its length in rounds


@dataclass
class Trial:
    plan: Plan
    problem: Problem
    folder: Path
    draws: random.Random
    struck: list[Fault] = field(default_factory=list)
    launches: int = 0
    cpu_seconds: float = 0.0
    excess: float = 0.0  # of the model's objective over the optimum, relative

    def run(self) -> None:
        """Raises Failure unless the run ends at the optimum."""
        faults, layout = list(self.plan.faults), self.plan.layout
        workers = layout.workers if layout else self.draws.randint(2, 4)
        while not self._launch(workers, faults):
            if not layout:
                workers = self.draws.choice([workers, self.draws.randint(self.plan.replicas, 4)])
        self.excess = self.problem.excess_of(self._output)
        if not abs(self.excess) <= TOL:
            raise Failure(f"converged to a model that is {self.excess:.2g} off the optimum")

    @property
    def _output(self) -> Path:
        return self.folder / "run" / (LAST_JOB if self.plan.kind is Kind.SWEEP else "")

    def _start(self, workers: int, hosts: Network | None, *, unhurried: bool) -> Job:
        plan = self.plan
        delay = DELAYS.get(plan.kind, TORCHRUN_DELAY) if unhurried else 0.0
        delays = [delay] * (workers - 1) + [delay * SLOWNESS] if plan.slow_worker else delay
        overrides = [*self.problem.overrides(), f"delay.seconds={delays}".replace(" ", "")]
        overrides += [f"checkpoint.seconds={plan.checkpoint_seconds}", f"worker_timeout={WORKER_TIMEOUT}"]
        if plan.pauses:
            overrides += [f"delay.pause_probability={PAUSES[0]}", f"delay.pause_seconds={PAUSES[1] * delay}"]
        if plan.local_solves:
            overrides.append("admm.tau=4")
        if plan.replicas > 1:
            overrides.append(f"data.replicas={plan.replicas}")
        if plan.kind is Kind.SWEEP:
            overrides = ["--multirun", *overrides, f"admm.{FIRST_JOB},{LAST_JOB.partition('=')[2]}"]
        if plan.layout:
            spare = plan.kind is Kind.GROWTH
            nodes = Nodes(overrides, self.folder, plan.layout, elastic=plan.elastic, spare=spare, network=hosts)
            nodes.output = self._output
            return nodes
        return Job([ADADMM, *overrides, f"workers={workers}"], self.folder)

    def _launch(self, workers: int, faults: list[Fault]) -> bool:
        """Uses up the faults as far as one that ends the launch. Returns whether the run has converged."""
        self.launches += 1
        ending, resumes = None, self._has_checkpoint()
        litter = self._litter()
        unhurried = bool(faults) or self.plan.kind is Kind.SWEEP  # a finished job is kept only with the same keys
        wiring = network(len(self.plan.layout.ranks)) if self.plan.layout and self.plan.hosts else nullcontext()
        with wiring as hosts, self._start(workers, hosts, unhurried=unhurried) as job:
            try:
                while faults and ending is None:
                    if (fault := faults.pop(0)).strike(job):
                        self.struck.append(fault)
                        ending = fault if self.plan.is_ended_by(fault) else None
                code, result = job.finish(), job.result()
            finally:
                self.cpu_seconds += job.cpu_seconds
        status = result.get("status")
        is_headless = ending and ending.blow is Blow.LOSE_MASTER  # the other ranks may have done all that was asked
        if code not in self._exit_codes(ending) or (code == 0 and status != "converged" and not is_headless):
            raise Failure(f"exited with code {code} and status {status}: {result.get('message')}")
        # With the fork server dead too, nobody is left to remove the folder.
        spared = all(fault.blow.target not in ("job", "fork server", "node", "link") for fault in self.struck)
        if spared and self._litter() - litter:
            raise Failure("left its temporary folder")
        if status == "converged":
            self._check_answer(result, workers, resumes=resumes)
        elif ending and ending.blow in ON_NODES:
            if status != "failed" or "lost" not in result["message"]:
                raise Failure(f"did not name the loss of a node: its status is {status}, with {result['message']!r}")
            if ending.phase != "reading" and not self._has_checkpoint():
                raise Failure("left no checkpoint when it lost a node")
        return status == "converged"

    def _exit_codes(self, ending: Fault | None) -> set[int]:
        if ending is None:
            return {0}
        if self.plan.layout:
            return {0, 1}  # torchrun's own
        # Python's own code is 1, if it had yet to start the program.
        early = ending.blow is Blow.INTERRUPT and ending.phase == "imports"
        return {0, -ending.blow.number, 128 + ending.blow.number, int(early)}

    def _check_answer(self, result: dict, workers: int, *, resumes: bool) -> None:
        if resumes and result["resumed_from"] is None:
            raise Failure("began afresh beside a checkpoint")
        if self.plan.elastic and self.struck:
            found = len(result["workers"])
            if not (found == workers if self.plan.kind is Kind.GROWTH else found < workers):
                raise Failure(f"ended with {found} of {workers} workers after {self.struck[0].blow.label}")
            if result["resumed_from"] is None:
                raise Failure(f"began afresh after {self.struck[0].blow.label}")

    def _has_checkpoint(self) -> bool:
        return (self._output / "checkpoint" / "state.npz").exists()

    def _litter(self) -> set[Path]:
        return set(self.folder.glob("temporary/adadmm-*"))
