"""What more workers would bring, and when the master would hold them up.

The rounds come from the simulator, which runs the real algorithm. The master's costs are measured. Only the last
step is a model: a round takes as long as the slower of a worker and the master, and the network is not the limit.
"""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from benchmarks.studies.generated import dense_problem
from benchmarks.studies.meter import CODEC, metered
from benchmarks.studies.study import Plan, Table
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.result import Report
from torch_adadmm.transport.base import Clock, Handler
from torch_adadmm.transport.children.processes import ProcessTransport
from torch_adadmm.transport.wire.options import LinkOptions

COUNTS = (8, 32, 128, 512, 1000)
ROWS, COLUMNS = 500, 100  # of each worker
WORKER_SECONDS = (0.01, 0.1, 1.0)
LINKS, TRIPS = 4, 200


@dataclass(frozen=True)
class Costs:
    """The master's processor seconds in one run."""

    report: Report
    own: float  # to add up the replies and update the model
    exchanges: int
    link: float  # to encode, send, receive and decode one message and its reply

    @property
    def workers(self) -> int:
        return len(self.report.workers)

    @property
    def round(self) -> float:
        return (self.own + self.exchanges * self.link) / self.report.rounds


def run(plan: Plan) -> Iterator[Table]:
    runs = [_measure(workers, plan.scaled(TRIPS)) for workers in sorted({plan.scaled(count) for count in COUNTS})]
    yield Table(
        f"Simulated logistic regression with {ROWS} rows of {COLUMNS} columns on each worker, and the master's "
        f"processor time. That of the link is measured on {LINKS} real processes.",
        ["workers", "status", "rounds", "updates", "link, ms", "a round, ms"],
        [
            [
                *(one.workers, one.report.status, one.report.rounds, one.report.iterations),
                *(1e3 * seconds for seconds in (one.link, one.round)),
            ]
            for one in runs
        ],
    )
    yield Table(
        "Predicted seconds for a solve: rounds × the longer of a worker's round and the master's. "
        "The limit takes the master's time for each worker from the largest run.",
        ["a worker's round, s", *(f"{one.workers:,} workers" for one in runs), "workers at the master's limit"],
        [
            [
                seconds,
                *(one.report.rounds * max(seconds, one.round) for one in runs),
                round(seconds * runs[-1].workers / runs[-1].round),
            ]
            for seconds in WORKER_SECONDS
        ],
    )


def _measure(workers: int, trips: int) -> Costs:
    report, meter = metered(dense_problem(ROWS * workers, COLUMNS), workers)
    assert meter.example is not None
    return Costs(report, meter.master_seconds, len(meter.exchanges), _link_seconds(*meter.example, trips))


def _link_seconds(message: Any, reply: Any, trips: int) -> float:
    factories = [partial(_replay, CODEC.encode(reply))] * LINKS
    with closing(ProcessTransport(factories, LinkOptions(CODEC), [__name__])) as transport:
        cluster = Cluster(transport, Observer())
        cluster.ask(message)
        start = time.process_time()
        for _ in range(trips):
            cluster.ask(message)
        return (time.process_time() - start) / (trips * LINKS)


def _replay(encoded: bytearray, clock: Clock) -> Handler:
    reply = CODEC.decode(encoded)
    return lambda message: reply
