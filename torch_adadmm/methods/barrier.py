from collections.abc import Set
from dataclasses import dataclass


@dataclass
class PartialBarrier:
    """When the master may update (Algorithm 2, step 4), and how stale each worker is (step 5)."""

    min_arrivals: int  # A
    tau: int
    delays: list[int]  # dᵢ

    def overdue(self) -> set[int]:
        """The workers that the next update cannot go without."""
        return {worker for worker, delay in enumerate(self.delays) if delay >= self.tau - 1}

    def is_open(self, arrived: Set[int]) -> bool:
        return len(arrived) >= self.min_arrivals and self.overdue() <= arrived

    def advance(self, arrived: Set[int]) -> None:
        self.delays = [0 if worker in arrived else delay + 1 for worker, delay in enumerate(self.delays)]
