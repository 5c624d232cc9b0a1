"""A sweep whose jobs a Hydra sweeper picks one after another, from the results so far. Optuna's is one."""

import logging
import math
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import IntervalSweep, Override
from hydra.core.plugins import Plugins
from omegaconf import DictConfig

from torch_adadmm.cli.compose import Composer
from torch_adadmm.cli.execute import Outcome
from torch_adadmm.cli.job import Job, check_without_torch, make_job
from torch_adadmm.cli.launcher import hydra_context, quiet_config
from torch_adadmm.cli.method import with_one_method
from torch_adadmm.cli.sweep import Variant, variant_of
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.summary import sweeps_the_model

RESULTS = "optimization_results.yaml"  # the sweeper's own
CHATTY = ("hydra_plugins", "optuna.storages")  # loggers that would repeat what the command says


class _Stop(Exception):
    """The sweeper is to pick no more."""


@dataclass(frozen=True)
class Search:
    composer: Composer
    fixed: list[str]  # the overrides that every job has
    swept: list[Override]
    of_hydra: list[str]
    corners: list[dict[str, Any]]  # configs with each end of each range, which stand for all that may be picked

    @classmethod
    def checked(cls, composer: Composer, overrides: Sequence[Override], whole: DictConfig) -> "Search":
        last = {override.get_key_element(): override for override in overrides if not override.is_hydra_override()}
        swept = [override for override in last.values() if override.is_sweep_override()]
        fixed = [str(override.input_line) for override in last.values() if not override.is_sweep_override()]
        if not swept:
            raise InputError("The sweeper has nothing to pick. Give a range: 'admm.rho=tag(log,interval(1e-4,1))'.")
        if "minimize" not in str(whole.hydra.sweeper.get("direction", "minimize")):
            raise InputError("A search minimises the seconds or the held-out loss. Leave hydra.sweeper.direction out.")
        ends = [[f"{override.get_key_element()}={value}" for value in _ends(override)] for override in swept]
        firsts = [lines[0] for lines in ends]
        corners = [
            composer.values(composer.compose([*fixed, *firsts[:at], line, *firsts[at + 1 :]]))
            for at, lines in enumerate(ends)
            for line in lines
        ]
        for config in with_one_method(corners, corners):
            check_without_torch(config)
        search = cls(composer, fixed, swept, list(whole.hydra.overrides.hydra), corners)
        if corners[0]["preset"] is not None or "output_dir" in search.keys:
            raise InputError("A search takes no preset, and has one output_dir. Give the problem's keys themselves.")
        if sweeps_the_model(search.keys) and corners[0]["data"]["test_path"] is None:
            raise InputError("A search over problem.* keys minimises the held-out loss. Name its rows: data.test_path.")
        return search

    @property
    def keys(self) -> list[str]:
        return [override.key_or_group for override in self.swept]

    def first_job(self) -> Job:
        """One that may be picked, for the checks before any is."""
        return self._job(0, Variant([], {}, "job"), self.corners[0])

    def jobs(self, picks: Iterator[Sequence[str]]) -> Iterator[Job]:
        """From the overrides of each trial."""
        names = Counter[str]()
        for number, lines in enumerate(picks):
            own = {key: line for line in lines if (key := line.partition("=")[0].lstrip("+")) in self.keys}
            variant = variant_of([*self.fixed, *own.values()], own, names)
            yield self._job(number, variant, self.composer.values(self.composer.compose(variant.overrides)))

    def _job(self, number: int, variant: Variant, config: dict[str, Any]) -> Job:
        return make_job(number, variant, with_one_method([config], self.corners)[0], in_sweep=True)

    def run(self, attempt: Callable[[Job], Outcome | None], folder: Path) -> None:
        """`attempt` runs a job. It ends the search by returning None."""
        picks: list[Sequence[str]] = []
        jobs, errors = self.jobs(iter(picks)), list[BaseException]()

        def trial(config: DictConfig) -> float:
            picks.append(list(HydraConfig.get().overrides.task))
            try:
                outcome = None if errors else attempt(next(jobs))
            except Exception as error:  # Hydra and the sweeper would each add words of their own
                errors.append(error)
                raise _Stop from None
            if outcome is None:
                errors.append(_Stop())
                raise _Stop
            return self._figure(outcome)

        for name in CHATTY:
            logging.getLogger(name).setLevel(logging.CRITICAL)
        with tempfile.TemporaryDirectory() as scratch:
            one_at_a_time = ["++hydra.sweeper.n_jobs=1"]
            config = quiet_config(self.composer, [*self.of_hydra, *one_at_a_time], Path(scratch))
            config.hydra.sweeper.params = None  # those of a config file are among the swept or the fixed
            context = hydra_context(self.composer)
            with suppress(_Stop):
                sweeper = Plugins.instance().instantiate_sweeper(
                    config=config, hydra_context=context, task_function=trial
                )
                sweeper.sweep([str(override.input_line) for override in self.swept])
            if errors and not isinstance(errors[0], _Stop):
                raise errors[0]
            if (results := Path(scratch) / RESULTS).exists():
                shutil.copyfile(results, folder / RESULTS)

    def _figure(self, outcome: Outcome) -> float:
        """A run that did not converge has no time to compare."""
        record = outcome.record
        if sweeps_the_model(self.keys):
            loss = (record.test or {}).get("loss")
            return math.inf if loss is None else float(loss)
        return record.solve_seconds if record.status == "converged" else math.inf


def _ends(override: Override) -> list[str]:
    if override.is_discrete_sweep():
        return list(override.sweep_string_iterator())
    interval = cast(IntervalSweep, override.value())
    return [str(int(end or 0) if "int" in interval.tags else end) for end in (interval.start, interval.end)]
