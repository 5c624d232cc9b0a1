"""What the master has concluded about a table's columns from all its rows, for the workers to read them by."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch_adadmm.data.layout import Layout


@dataclass(frozen=True)
class Kinds:
    """The fields are those of a Layout. A feature that none of them names holds numbers."""

    text: tuple[int, ...] = ()
    dates: tuple[tuple[int, str], ...] = ()
    amounts: tuple[tuple[int, str], ...] = ()
    spare: tuple[int, ...] = ()  # columns without a name that are left out: the empty ones, and `labels`
    labels: tuple[int, ...] = ()  # those that only label the rows
    decimal: str = "."
    grouped: bool = False

    def given_to(self, layout: Layout) -> Layout:
        return replace(
            layout,
            text=self.text,
            dates=self.dates,
            amounts=self.amounts,
            dropped=tuple(sorted({*layout.dropped, *self.spare})),
            row_labels=0 in self.labels,
            inner_labels=tuple(at for at in self.labels if at),
            decimal=self.decimal,
            grouped=self.grouped,
        )
