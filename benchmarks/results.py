"""What a run finds, and the memory of it that shortens the next run."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.solvers import SOLVERS
from benchmarks.timing import Timing


@dataclass
class Comparison:
    problem: str
    fingerprint: str  # of the data and alpha: an optimum is only reused for the same
    optimum: float
    timings: dict[str, Timing] = field(default_factory=dict)  # by solver
    default: Timing | None = None  # ours at its default tolerance, whatever error that leaves

    def fastest_peer(self) -> str | None:
        peers = [name for name, timing in self.timings.items() if SOLVERS[name].role == "peer" and timing.seconds]
        return min(peers, key=lambda name: self.timings[name].median, default=None)

    def ratio(self) -> float | None:
        """Our time over the fastest peer's."""
        peer, ours = self.fastest_peer(), self.timings.get("ours")
        if peer is None or ours is None or ours.median == math.inf:
            return None
        return ours.median / self.timings[peer].median

    def default_ratio(self) -> float | None:
        """Our time at the default tolerance over our time to the target."""
        ours = self.timings.get("ours")
        if not (ours and ours.seconds and self.default and self.default.seconds):
            return None
        return self.default.median / ours.median


def write_comparisons(comparisons: list[Comparison], path: Path) -> None:
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps([asdict(comparison) for comparison in comparisons], indent=1) + "\n")
    partial.replace(path)


def read_comparisons(path: Path) -> list[Comparison]:
    if not path.exists():
        return []
    try:
        return [_comparison(**entry) for entry in json.loads(path.read_text())]
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{path}: not the results of a benchmark ({error}). Delete it.") from error


def _comparison(timings: dict[str, Any], default: dict[str, Any] | None = None, **others: Any) -> Comparison:
    by_solver = {name: Timing(**timing) for name, timing in timings.items()}
    return Comparison(**others, timings=by_solver, default=Timing(**default) if default else None)
