"""How a caller follows a run. Every call comes from the master's loop, so a slow one delays the workers."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from torch_adadmm.data import Schema
from torch_adadmm.run.result import Report, Snapshot, WorkerReport


class Progress(Protocol):
    """A live view of the run. Figures are worked out on request, from its state at that moment."""

    @property
    def iteration(self) -> int: ...

    @property
    def seconds(self) -> float:
        """On the clock of `solve_seconds`."""

    def scalars(self) -> dict[str, float]:
        """The figures of the latest master update, by TensorBoard tag."""

    def report(self) -> Report: ...

    def snapshot(self) -> Snapshot: ...

    def model(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The best coefficients and intercepts so far, with a row for each output. None if it takes several solves."""


class Observer:
    """Ignores everything. Override what you need."""

    def read(self, schema: Schema) -> None:
        """The workers have agreed on the columns and the classes of a file. It comes before `loaded`."""

    def loaded(self, fingerprint: str) -> None:
        """The data has been read and found good. An exception raised here ends the run before it solves anything."""

    def resumed(self) -> Snapshot | None:
        """Asked once, after `loaded`: where an earlier attempt at this run got to."""
        return None

    def start(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Asked once, after `read`: a model to begin at. Its coefficients and intercepts have a row for each output."""
        return None

    def started(self, resolved: Mapping[str, float | int | str], workers: Sequence[WorkerReport]) -> None:
        """Gives the value that each setting resolved to: alpha, rho, gamma, tau, min_arrivals, metric and more."""

    def arrived(self, worker: int, seconds: float, busy_seconds: float) -> None:
        """A worker's update has come, this long into the solve, after this much work. It may be too late to count."""

    def stepped_in(self, worker: int, late: int, seconds: float) -> None:
        """The update that has just arrived counts in the place of a late worker's."""

    def stepped(self, progress: Progress) -> None:
        """The master has updated the consensus."""

    def certified(self, iteration: int, scalars: Mapping[str, float]) -> None:
        """The consensus of an earlier iteration has been checked on all rows."""

    def waiting(self, progress: Progress) -> None:
        """No worker has answered for a fraction of a second."""

    def ended(self, progress: Progress) -> None:
        """A solve is over, whatever its status."""

    def chosen(self, report: Report) -> None:
        """Names the answer, where it is not that of the last solve."""

    def calls_time(self) -> bool:
        """True ends the run as its time limit would, so with a model however many solves that takes."""
        return False

    def interrupted(self) -> bool:
        """Asked several times a second, also while the data loads. True ends the run as `interrupted`."""
        return False
