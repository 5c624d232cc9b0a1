"""From the command line to a list of jobs. All of a sweep is checked before any of it runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig

from torch_adadmm.cli.compose import Composer
from torch_adadmm.cli.job import Job, check_without_torch, make_job
from torch_adadmm.cli.method import with_one_method
from torch_adadmm.cli.preset import Preset, begin_preset
from torch_adadmm.cli.quoting import for_the_shell
from torch_adadmm.cli.search import Search
from torch_adadmm.cli.sweep import expand
from torch_adadmm.errors import InputError
from torch_adadmm.transport.environment import current_rank


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    is_sweep: bool
    launcher_overrides: list[str] | None  # None runs the jobs in this process, one after another
    search: Search | None = None  # it picks the jobs as it goes. Until then, `jobs` has one that it might pick.


def make_plan(composer: Composer, lines: Sequence[str], *, multirun: bool) -> Plan:
    overrides = composer.parse(lines)
    whole = composer.compose(lines, RunMode.MULTIRUN)
    is_sweep = multirun or whole.hydra.mode == RunMode.MULTIRUN
    if is_sweep:
        from_file = whole.hydra.sweeper.get("params") or {}
        overrides = composer.parse([f"{key}={values}" for key, values in from_file.items()]) + overrides
    elif swept := next((override for override in overrides if override.is_sweep_override()), None):
        key, _, value = str(swept.input_line).partition("=")
        raise InputError(
            f"{key}={value} gives several values. Add --multirun to sweep over them, "
            f"write [{value}] for a list, or {for_the_shell(f'{key}={value}')} for text."
        )
    launched = is_sweep and _has_launcher(whole)
    if launched and current_rank() is not None:
        raise InputError("Under torchrun, the jobs of a sweep take turns on the same ranks. Leave hydra/launcher out.")

    if not whole.hydra.sweeper._target_.endswith(".BasicSweeper"):
        if not is_sweep or launched:
            raise InputError("hydra/sweeper needs --multirun, and runs its jobs in turn, without hydra/launcher.")
        search = Search.checked(composer, overrides, whole)
        return Plan([search.first_job()], True, None, search)

    variants = expand(overrides)
    configs = [composer.values(composer.compose(variant.overrides) if is_sweep else whole) for variant in variants]
    presets: Sequence[Preset | None] = [None] * len(configs)
    if any(config["preset"] is not None for config in configs):
        usual = Composer()
        defaults = usual.values(usual.compose([]))
        presets, configs = map(list, zip(*(begin_preset(one, defaults, overrides) for one in configs), strict=True))
    if is_sweep:
        configs = with_one_method(configs, configs)
    for config in configs:
        check_without_torch(config)
    if not launched and any(map(_starts_processes, configs)):
        from torch_adadmm.run.launch import warm_up

        warm_up()
    jobs = [
        make_job(at, variant, configs[at], in_sweep=is_sweep, preset=presets[at]) for at, variant in enumerate(variants)
    ]
    return Plan(jobs, is_sweep, list(whole.hydra.overrides.hydra) if launched else None)


def _starts_processes(config: Mapping[str, Any]) -> bool:
    return config["transport"] == "processes" and (current_rank() != 0 or config["rank0_works"])


def _has_launcher(config: DictConfig) -> bool:
    return not config.hydra.launcher._target_.endswith(".BasicLauncher")
