"""preset=auto: plain keys that a careful analyst would have set. A key that the user has set stays as it is."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence, Set
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from hydra.core.override_parser.types import Override

from torch_adadmm.cli.remedy import for_hydra
from torch_adadmm.cli.schema import as_tuple
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.record import flatten

if TYPE_CHECKING:
    from torch_adadmm.data.inference.advice import Advice

ALWAYS = {"problem.standardize": True, "data.missing": "mean"}
SUPERVISED = {"data.missing_target": "drop"}
CHOSEN_ALPHA = {"problem.alpha": "cv", "problem.path_extend": True}
PROBLEMS = {"classes": ("logistic", "logistic"), "counts": ("poisson", "poisson"), "numbers": ("lasso", "squared")}
SHOWN = 6


@dataclass(frozen=True)
class Preset:
    given: frozenset[str]  # the keys that the user has set
    keys: tuple[tuple[str, Any], ...] = ()  # those that it has set so far
    remarks: tuple[str, ...] = ()

    @property
    def chooses_problem(self) -> bool:
        return not self.given & {"problem", "problem.loss"}

    def setting(self, config: dict[str, Any], keys: Mapping[str, Any]) -> tuple[Preset, dict[str, Any]]:
        config = deepcopy(config)
        for key, value in keys.items():
            group, name = key.split(".")
            config[group][name] = value
        return replace(self, keys=(*self.keys, *keys.items())), config


def begin_preset(
    config: dict[str, Any], defaults: dict[str, Any], overrides: Sequence[Override]
) -> tuple[Preset | None, dict[str, Any]]:
    """Sets what does not depend on the data, which is all that the other ranks of a torchrun job need."""
    if config["preset"] is None:
        return None, config
    if config["preset"] != "auto":
        raise InputError(f"preset must be auto, not {config['preset']!r}.")
    if config["experiment"] is not None:
        raise InputError("An experiment generates its own data and fixes its problem. Leave preset out.")
    usual = flatten(defaults)
    changed = {key for key, value in flatten(config).items() if value != usual.get(key)}  # also by a config file
    given = frozenset(changed | {override.key_or_group for override in overrides})
    keys, problem = dict[str, Any](ALWAYS), config["problem"]
    if problem["loss"] != "variance":
        keys |= SUPERVISED
        if problem["split"] == "rows" and (
            problem["alpha"] == "cv" or not given & {"problem.alpha", "problem.nonzeros"}
        ):
            keys |= CHOSEN_ALPHA
    return Preset(given).setting(config | {"preset": None}, _unless(given, keys))


def finish_preset(preset: Preset, config: dict[str, Any], advice: Advice) -> tuple[Preset, dict[str, Any]]:
    keys: dict[str, Any] = {}
    remarks = []
    if preset.chooses_problem and advice.target:
        name, loss = PROBLEMS[advice.target.kind]
        keys["problem.loss"] = loss
        remarks.append(f"The target {advice.target.reason}, so problem={name}.")
    for key, columns, verb in (("drop", advice.left_out, "Left out"), ("categorical", advice.categorical, "As levels")):
        if columns:
            given = () if config["data"][key] is None else as_tuple(config["data"][key])
            keys[f"data.{key}"] = [*given, *(column.key for column in columns)]
            listed = ", ".join(f"{column.name} ({column.reason})" for column in columns[:SHOWN])
            remarks.append(f"{verb}: {listed}{f' and {len(columns) - SHOWN:,} more' * (len(columns) > SHOWN)}.")
    preset, config = preset.setting(config, keys)
    words = " ".join(shlex.quote(f"{key}={_as_typed(value)}") for key, value in preset.keys)
    remarks.append(f"The preset stands for {words}. config.yaml repeats the run.")
    return replace(preset, remarks=tuple(remarks)), config


def _unless(given: Set[str], keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in given}


def _as_typed(value: Any) -> str:
    return for_hydra(tuple(value)) if isinstance(value, list) else str(value).lower()
