"""The two kinds of failure that a user sees as a message, without a traceback."""


class InputError(ValueError):
    """The data or the settings are wrong. The message names the cause, the place and the way out."""


class RunError(RuntimeError):
    """The input was fine, but the run cannot go on: a worker was lost, say."""


class Interrupted(Exception):
    """The caller asked to stop before there was a model to return."""
