"""Expands a sweep into its jobs, and names their folders."""

import hashlib
import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hydra.core.override_parser.types import Override

from torch_adadmm.errors import InputError

NAME_BYTES = 200  # file systems allow 255


@dataclass(frozen=True)
class Variant:
    overrides: list[str]
    swept: dict[str, str]  # the keys in which the jobs differ, with this job's values
    name: str  # of its folder


def expand(overrides: Sequence[Override]) -> list[Variant]:
    """Every combination of the swept values. A name holds those values alone, so a sweep can be widened later."""
    choices: dict[str, list[str]] = {}
    swept: dict[str, str] = {}
    for override in overrides:
        key = override.get_key_element()
        swept.pop(key, None)
        if not override.is_sweep_override():
            choices[key] = [str(override.input_line)]
            continue
        values = list(override.sweep_string_iterator()) if override.is_discrete_sweep() else []
        if not values:
            raise InputError(
                f"{override.input_line} lists no values to sweep. Write them out: {key}=1,2,3. "
                "Or add hydra/sweeper=optuna."
            )
        choices[key], swept[key] = [f"{key}={value}" for value in values], override.key_or_group

    variants, seen = [], Counter[str]()
    for lines in itertools.product(*choices.values()):
        own = {swept[key]: line for key, line in zip(choices, lines, strict=True) if key in swept}
        variants.append(variant_of(lines, own, seen))
    return variants


def variant_of(lines: Sequence[str], swept: Mapping[str, str], seen: Counter[str]) -> Variant:
    """`swept` has the overrides in which jobs differ, by key. `seen` counts the names so far, so that each is new."""
    name = _folder_name(list(swept.values()))
    values = {key: line.partition("=")[2].strip("'\"") for key, line in swept.items()}
    seen[name] += 1
    return Variant(list(lines), values, name if seen[name] == 1 else f"{name}~{seen[name]}")


def _folder_name(lines: Sequence[str]) -> str:
    # TensorBoard's run list is narrow, and most sweeps are over admm's keys.
    name = ",".join(line.lstrip("+").removeprefix("admm.") for line in lines) or "job"
    name = re.sub(r"[^\w.,=+-]", "_", re.sub(r"""['"\[\]\\]""", "", name))
    if len(name.encode()) > NAME_BYTES:
        digest = hashlib.blake2b(name.encode(), digest_size=4).hexdigest()
        name = f"{name.encode()[:NAME_BYTES].decode(errors='ignore')}~{digest}"
    return name
