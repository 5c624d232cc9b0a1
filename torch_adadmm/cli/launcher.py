"""Hands the jobs of a sweep to a Hydra launcher, such as joblib's, that runs them in other local processes."""

import os
import signal
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from torch_adadmm.cli.compose import Composer
from torch_adadmm.cli.execute import Outcome, execute
from torch_adadmm.cli.job import Job
from torch_adadmm.cli.signals import StopSignal
from torch_adadmm.errors import InputError

LOOK_SECONDS = 0.1


@dataclass
class StopFile:
    """How the launcher's processes learn that the sweep is over: a signal may have reached their parent alone."""

    path: Path
    _look_at: float = 0.0
    _seen: bool = False

    def came(self) -> bool:
        if not self._seen and (now := time.monotonic()) >= self._look_at:
            self._look_at, self._seen = now + LOOK_SECONDS, self.path.exists()
        return self._seen


@dataclass(frozen=True)
class JobRunner:
    jobs: list[Job]
    default_dir: Path
    scratch: Path
    parent: int

    def __call__(self, config: DictConfig) -> Outcome | InputError | None:
        if os.getpid() != self.parent:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: self.stop())
        stop = StopFile(self.scratch / "stop")
        if stop.came() or (self.scratch / "refused").exists():
            return None
        try:
            return execute(self.jobs[HydraConfig.get().job.num], self.default_dir, stop.came, show_bar=False)
        except InputError as error:
            (self.scratch / "refused").touch()
            return error  # Hydra would add a message of its own to a raised one

    def stop(self) -> None:
        if not self.scratch.exists():  # the sweep is over, and this process is only being kept for another
            os._exit(0)
        (self.scratch / "stop").touch()


def launch(
    composer: Composer, overrides: list[str], jobs: list[Job], default_dir: Path, stop: StopSignal
) -> list[Outcome]:
    # Hydra makes a folder for every job before it is accepted, so it is given a place that nobody sees.
    with tempfile.TemporaryDirectory(prefix="adadmm-") as scratch:
        runner = JobRunner(jobs, default_dir, Path(scratch), os.getpid())
        quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none", f"hydra.sweep.dir='{scratch}'"]
        config = composer.compose([*overrides, *quiet], RunMode.MULTIRUN)
        context = HydraContext(config_loader=composer.loader, callbacks=Callbacks())
        launcher = Plugins.instance().instantiate_launcher(hydra_context=context, task_function=runner, config=config)
        before, stop.relay = stop.relay, runner.stop
        try:
            # The runner holds the jobs already, and needs only a number from the launcher.
            returns = [] if stop.came() else launcher.launch([[] for _ in jobs], initial_job_idx=0)
        except ValueError as error:
            raise InputError(f"The launcher refused its settings: {error}. Correct the hydra.launcher keys.") from None
        finally:
            stop.relay = before
    outcomes = [each.return_value for each in returns]
    for outcome in outcomes:
        if isinstance(outcome, InputError):
            raise outcome
    return [outcome for outcome in outcomes if outcome is not None]
