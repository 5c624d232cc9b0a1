"""Finds how new rows spell a model's dates and amounts, which need not be how the training file did."""

from collections.abc import Iterable

from torch_adadmm.data.cells import is_missing, quote
from torch_adadmm.data.encoding import amounts, dates
from torch_adadmm.data.encoding.conversion import Conversion
from torch_adadmm.errors import InputError


class Spelling:
    """Of one column. It must see all the cells, as a single 13/1/2024 shows the order of all the others."""

    def __init__(self, trained: Conversion) -> None:
        self._trained, self._signed, self._example = trained, False, ""
        if not trained.is_date:
            self._fitting = frozenset(amounts.sign_of(trained.reading) + mark for mark in ".,")
        else:
            self._fitting = frozenset({"time"}) if trained.reading == "time" else dates.READINGS - {"time"}

    def see(self, cells: Iterable[str]) -> None:
        """A cell that fits no reading that is left is passed over here, and refused when it is converted."""
        for cell in cells:
            if is_missing(cell):
                continue
            if self._trained.is_date:
                fitting = self._fitting & dates.readings([cell])
            else:
                fitting = frozenset(one for one in self._fitting if amounts.number(cell, one) is not None)
                self._signed = self._signed or bool(amounts.split(cell)[0])
            if fitting and fitting != self._fitting:
                self._fitting, self._example = fitting, self._example or cell
            if len(self._fitting) == 1:
                return

    def reading(self, decimal: str, column: str) -> str:
        """That of training, unless the cells show another. `decimal` is the file's, and `column` starts a message."""
        trained = self._trained.reading
        if not self._trained.is_date:
            return amounts.choose(self._fitting, trained[-1] if self._signed else decimal) or trained
        if (reading := dates.choose(self._fitting, trained)) is None:
            raise InputError(
                f"{column} holds dates such as {quote(self._example)}, in which day and month cannot be told apart. "
                "Write them like 2024-01-31, or train with data.date_order set to dmy or mdy."
            )
        return reading
