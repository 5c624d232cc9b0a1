"""The two kinds of failure that a user sees as a message, without a traceback."""

from collections.abc import Mapping

KeyValue = str | int | tuple[str | int, ...]


class InputError(ValueError):
    """The data or the settings are wrong. The message names the cause, the place and the way out."""


class ColumnFaults(InputError):
    """Names every column of a table that is at fault.

    `keys` are the settings with which the table trains as it is, such as {"data.drop": ("id",)}. A list of columns
    includes those that the user gave. There are no keys if only a change to the file will do.
    """

    def __init__(self, message: str, keys: Mapping[str, KeyValue] | None = None) -> None:
        super().__init__(message)
        self.keys = dict(keys or {})


class RunError(RuntimeError):
    """The input was fine, but the run cannot go on: a worker was lost, say."""


class Interrupted(Exception):
    """The caller asked to stop before there was a model to return."""
