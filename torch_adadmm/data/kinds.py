"""What the master has concluded about a table's columns from all its rows, for the workers to read them by."""

from dataclasses import dataclass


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
