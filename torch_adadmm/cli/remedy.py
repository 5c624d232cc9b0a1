"""The command that a refusal ends with: the user's own, with the keys that the table needs."""

import re
import shlex
from collections.abc import Mapping, Sequence

from hydra.core.override_parser.types import Quote, QuotedString

from torch_adadmm.errors import ColumnFaults, KeyValue
from torch_adadmm.transport.environment import current_rank


def with_remedy(error: ColumnFaults, arguments: Sequence[str]) -> str:
    """The message, and then the command, unless only a change to the file will do."""
    if not error.keys:
        return str(error)
    if current_rank() is not None:  # torchrun's own arguments are not known here
        return f"{error}\nTo train on it as it is, give torchrun:\n-m torch_adadmm {mended(arguments, error.keys)}"
    return f"{error}\nTo train on it as it is, run:\nadadmm {mended(arguments, error.keys)}"


def mended(arguments: Sequence[str], keys: Mapping[str, KeyValue]) -> str:
    """The arguments for a POSIX shell, with `keys` in place of any that they contradict."""
    outdated = {*keys, *(["problem.loss"] if "problem" in keys else [])}
    kept = [argument for argument in arguments if argument.partition("=")[0].lstrip("+") not in outdated]
    return " ".join(map(_for_shell, [*kept, *(f"{key}={for_hydra(value)}" for key, value in keys.items())]))


def for_hydra(value: KeyValue) -> str:
    if isinstance(value, tuple):
        return f"[{','.join(map(for_hydra, value))}]"
    if isinstance(value, int):
        return str(value)
    if re.fullmatch(r"[A-Za-z_][\w.]*", value, re.ASCII) and value.lower() not in (
        "true",
        "false",
        "null",
        "nan",
        "inf",
    ):
        return value
    return QuotedString(value.replace("${", r"\${"), Quote.double if "'" in value else Quote.single).with_quotes()


def _for_shell(argument: str) -> str:
    if "'" in argument and not re.search(r'["$`\\!]', argument):
        return f'"{argument}"'  # easier to read than what shlex makes of it
    return shlex.quote(argument)
