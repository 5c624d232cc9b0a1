"""What a study is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.problems import Problem, large, load

LARGE = ("digit_softmax", "embedding_softmax", "click_ridge", "click_l1")


@dataclass(frozen=True)
class Plan:
    folder: Path
    repeats: int = 5
    size: float = 1.0  # the share of the official size

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.size))

    def problem(self, name: str) -> Problem:
        if self.size < 1 and name in LARGE:
            return self.resized(name, 20_000, 2_000)
        whole = load(name, self.folder)
        rows = self.scaled(len(whole.y))
        x: Any = whole.x
        return replace(whole, x=x[:rows], y=whole.y[:rows])

    def resized(self, name: str, rows: int, columns: int, **classes: int) -> Problem:
        return large(name, self.folder, rows=self.scaled(rows), columns=self.scaled(columns), **classes)


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | float]]

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *([_cell(value) for value in row] for row in self.rows)]
        return "\n".join([self.caption, "", *(f"| {' | '.join(line)} |" for line in lines)])


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
