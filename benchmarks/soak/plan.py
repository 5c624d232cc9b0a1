"""What a seed stands for: a problem, a way to launch it, and its faults."""

import random
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Self

from benchmarks.soak.faults import PHASES, Blow, Fault
from benchmarks.soak.nodes import Layout


class Kind(Enum):
    LOCAL = "adadmm"
    REPLICAS = "adadmm, replicas"
    HINGE = "adadmm, a hinge resumed"
    FOLDS = "adadmm, a cross-validation resumed"
    RANKS = "torchrun"
    RANK_REPLICAS = "torchrun, replicas"
    NODE_COVERED = "torchrun, a node lost with replicas"
    NODE_NEEDED = "torchrun, a node lost without replicas"
    GROWTH = "torchrun, elastic growth"
    SHRINKAGE = "torchrun, elastic shrinkage"
    RANK_FOLDS = "torchrun, a cross-validation"
    SWEEP = "torchrun, a sweep with replicas"


# Seeds take these in turn, and every third seed one under torchrun. So 24 seeds in a row meet every kind.
LOCAL_TURNS = [Kind.LOCAL, Kind.REPLICAS] * 3 + [Kind.HINGE, Kind.LOCAL, Kind.REPLICAS, Kind.FOLDS]
TORCHRUN_TURNS = [Kind.RANKS, Kind.NODE_COVERED, Kind.GROWTH, Kind.RANK_REPLICAS]
TORCHRUN_TURNS += [Kind.NODE_NEEDED, Kind.RANKS, Kind.NODE_COVERED, Kind.SHRINKAGE]
HOST_TURNS = [Kind.RANKS, Kind.NODE_COVERED, Kind.SWEEP, Kind.NODE_NEEDED, Kind.RANK_FOLDS, Kind.SWEEP]
# Each rank imports torch, so they are few.
LAYOUTS = {
    Layout((1, 1), rank0_works=True): 6,
    Layout((2, 1), rank0_works=False): 3,
    Layout((1, 1, 1), rank0_works=False): 1,
    Layout((1, 1, 1), rank0_works=True): 1,
    Layout((1, 2), rank0_works=True): 1,
}
ON_WORKERS = {Blow.KILL_WORKER: 9, Blow.STOP_WORKER: 6, Blow.PAUSE_WORKER: 5}
ENDINGS = {Blow.KILL_MASTER: 1, Blow.KILL_JOB: 2, Blow.TERMINATE: 1, Blow.INTERRUPT: 1}
ON_LINKS, ON_NODES = {Blow.CUT_LINK: 10, Blow.SLOW_LINK: 10}, {Blow.KILL_NODE: 2, Blow.LOSE_NODE: 2}
MOST_FAULTS = 3  # one more, on one worker, may rightly fail the run


@dataclass(frozen=True)
class Plan:
    kind: Kind
    faults: list[Fault]
    replicas: int
    slow_worker: bool
    local_solves: bool  # in place of single steps; a worker then has a state, which its replica must take over
    checkpoint_seconds: float
    layout: Layout | None  # None is without torchrun
    pauses: bool = False  # any worker is late now and then
    hosts: bool = False  # each node has a network namespace

    @classmethod
    def across_hosts(cls, seed: int) -> Self:
        draws, kind = random.Random(f"hosts {seed}"), HOST_TURNS[seed % len(HOST_TURNS)]
        (layout,) = draws.choices(list(LAYOUTS), list(LAYOUTS.values()))
        faults = sorted(_draw_host_faults(kind, draws), key=lambda fault: list(PHASES).index(fault.phase))
        replicas = 1 + (kind in (Kind.NODE_COVERED, Kind.SWEEP))
        return cls(kind, faults, replicas, False, draws.random() < 0.3, draws.choice([0, 0.2]), layout, hosts=True)

    @classmethod
    def of(cls, seed: int) -> Self:
        draws, (turn, place) = random.Random(seed), divmod(seed, 3)
        if place:
            kind, layout = LOCAL_TURNS[(2 * turn + place - 1) % len(LOCAL_TURNS)], None
        else:
            kind = TORCHRUN_TURNS[turn % len(TORCHRUN_TURNS)]
            (layout,) = draws.choices(list(LAYOUTS), list(LAYOUTS.values()))
        faults = sorted(_draw_faults(kind, draws), key=lambda fault: list(PHASES).index(fault.phase))
        replicated = kind in (Kind.REPLICAS, Kind.RANK_REPLICAS, Kind.NODE_COVERED)
        replicated |= kind in (Kind.HINGE, Kind.FOLDS) and draws.random() < 0.3
        # The list of delays has to fit the number of workers, which an elastic job changes.
        slow_worker = kind not in (Kind.GROWTH, Kind.SHRINKAGE, Kind.HINGE, Kind.FOLDS) and draws.random() < 0.2
        always = kind in (Kind.HINGE, Kind.FOLDS) or any(fault.phase == "checkpoint write" for fault in faults)
        checkpoint_seconds = 0 if always else draws.choice([0, 0.2, 60])
        local_solves = draws.random() < (0.5 if kind is Kind.HINGE else 0.3)
        pauses = kind not in (Kind.HINGE, Kind.FOLDS) and draws.random() < 0.3
        return cls(kind, faults, 1 + replicated, slow_worker, local_solves, checkpoint_seconds, layout, pauses)

    @property
    def elastic(self) -> bool:
        return self.kind in (Kind.GROWTH, Kind.SHRINKAGE)

    def is_ended_by(self, fault: Fault) -> bool:
        """After any other fault, the same launch must converge."""
        return fault.blow in (*ENDINGS, Blow.LOSE_MASTER) or (
            fault.blow in ON_NODES and self.replicas == 1 and not self.elastic
        )


def _some(draws: random.Random, count: int, weights: dict[Blow, int], *phases: str) -> list[Fault]:
    faults = []
    for blow in draws.choices(list(weights), list(weights.values()), k=count):
        phase = draws.choice([phase for phase in phases if (blow.target, phase) != ("worker", "imports")])
        faults.append(Fault(blow, phase, draws.uniform(0, PHASES[phase]), draws.randrange(12)))
    return faults


def _draw_host_faults(kind: Kind, draws: random.Random) -> list[Fault]:
    some, harms = partial(_some, draws), ON_NODES | {Blow.LOSE_MASTER: 1}
    match kind:
        case Kind.RANKS:
            return some(1, ON_LINKS, "reading", "solve") + some(draws.randint(0, 2), ON_LINKS | ON_WORKERS, "solve")
        case Kind.RANK_FOLDS:
            return some(1, harms | {Blow.CUT_LINK: 2, Blow.KILL_WORKER: 2}, "after a fold")
        case Kind.SWEEP:
            return some(1, harms | {Blow.CUT_LINK: 1}, "result write", "between jobs")
        case _:
            return some(1, harms, "reading", "solve")


def _draw_faults(kind: Kind, draws: random.Random) -> list[Fault]:
    some = partial(_some, draws)
    count, one_or_none = draws.randint(1, MOST_FAULTS), draws.randint(0, 1)
    match kind:
        case Kind.LOCAL | Kind.REPLICAS:
            blows = ON_WORKERS | ENDINGS | {Blow.KILL_SERVER: 1}
            return some(count, blows, "imports", "worker start", "solve", "checkpoint write")
        case Kind.HINGE:
            return some(one_or_none, ON_WORKERS, "solve") + some(1, ENDINGS, "solve", "checkpoint write")
        case Kind.FOLDS:
            return some(one_or_none, ON_WORKERS, "solve") + some(1, ENDINGS, "after a fold")
        case Kind.RANKS | Kind.RANK_REPLICAS:
            return some(count, ON_WORKERS | {Blow.KILL_MASTER: 1}, "solve")
        case Kind.NODE_COVERED:
            return draws.sample(
                some(one_or_none, ON_WORKERS, "solve") + some(1, {Blow.KILL_NODE: 1}, "solve"), 1 + one_or_none
            )
        case Kind.NODE_NEEDED | Kind.SHRINKAGE:
            return some(1, {Blow.KILL_NODE: 1}, "solve")
        case _:
            return some(1, {Blow.ADD_NODE: 1}, "solve")
