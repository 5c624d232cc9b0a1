"""What a figure needs of a run, kept in memory."""

from collections.abc import Mapping, Sequence

from torch_adadmm.run.observer import Observer, Progress
from torch_adadmm.run.result import WorkerReport


class History(Observer):
    def __init__(self) -> None:
        self.resolved: Mapping[str, float | int | str] = {}
        self.accuracy: list[float] = []  # from iteration 1
        self.busy: list[tuple[int, float, float]] = []  # a worker, the time it began a local solve, and the duration

    def started(self, resolved: Mapping[str, float | int | str], workers: Sequence[WorkerReport]) -> None:
        self.resolved = resolved

    def arrived(self, worker: int, seconds: float, busy_seconds: float) -> None:
        self.busy.append((worker, seconds - busy_seconds, busy_seconds))

    def stepped(self, progress: Progress) -> None:
        self.accuracy.append(progress.scalars()["paper/accuracy"])

    def iterations_to(self, accuracy: float) -> int | None:
        """The iteration from which the run stays this accurate. The Lagrangian may also cross the optimum by chance."""
        misses = (at for at, found in enumerate(self.accuracy, 1) if not found <= accuracy)
        first = max(misses, default=0) + 1
        return first if first <= len(self.accuracy) else None
