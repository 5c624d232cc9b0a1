"""history.csv: each iterate that was checked, when it was made, and how far it is from the optimum."""

import csv
import math
import time
from bisect import bisect_right
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torch_adadmm.outputs.curves import Curves, Point
from torch_adadmm.outputs.sheet import write_sheet
from torch_adadmm.run.result import Report

HISTORY = "history.csv"


class Row(NamedTuple):
    iteration: int
    seconds: float
    objective: float
    excess: float | None  # the objective over the best lower bound of its solve, less 1


class History:
    """Times are on the run's own clock, which is virtual on the simulator and stands still during a proof aside."""

    def __init__(self) -> None:
        self._began = time.time()
        self._iterations, self._seconds = [-1], [0.0]
        self._open: dict[int, float] = {}  # the objectives of a solve that has not ended
        self.rows: list[Row] = []
        self.curves = Curves()  # of the excess

    def stepped(self, iteration: int, seconds: float) -> None:
        if iteration > self._iterations[-1]:
            self._iterations.append(iteration)
            self._seconds.append(seconds)

    def certified(self, iteration: int, objective: float) -> None:
        self._open[iteration] = min(objective, self._open.get(iteration, math.inf))

    def ended(self, report: Report | None) -> None:
        """Only now is the solve's best bound known."""
        proved = report is not None and report.certificate == "duality_gap" and report.gap < math.inf
        bound = report.objective / (1 + report.gap) if report and proved else 0.0
        for iteration, objective in sorted(self._open.items()):
            excess = max(0.0, objective / bound - 1) if bound > 0 and math.isfinite(objective) else None
            self.rows.append(Row(iteration, self._seconds_at(iteration), objective, excess))
            if excess:  # TensorBoard's axis is linear
                self.curves.add(iteration, {"loss/excess": excess, "loss/log10_excess": math.log10(excess)})
        self._open = {}

    def stamped(self, points: Iterable[Point]) -> list[tuple[float, Point]]:
        """With the time at which TensorBoard is to show each."""
        return [(self._began + self._seconds_at(point.iteration), point) for point in points]

    def _seconds_at(self, iteration: int) -> float:
        return self._seconds[bisect_right(self._iterations, iteration) - 1]


def write_history(path: Path, rows: Iterable[Row]) -> None:
    write_sheet(path, [Row._fields, *rows])


def read_history(path: Path) -> list[Row]:
    """Nothing if the file is missing or damaged: a run from an earlier release has none."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            return [
                Row(int(row["iteration"]), float(row["seconds"]), float(row["objective"]), _number(row["excess"]))
                for row in csv.DictReader(file)
            ]
    except (OSError, ValueError, KeyError, TypeError, csv.Error):
        return []


def _number(text: str) -> float | None:
    return float(text) if text else None
