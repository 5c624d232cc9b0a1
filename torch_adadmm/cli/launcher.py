"""Hands the jobs of a sweep to a Hydra launcher, which runs them in other processes or on other machines."""

import os
import signal
import socket
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from torch_adadmm.cli import console
from torch_adadmm.cli.compose import Composer
from torch_adadmm.cli.execute import Outcome, execute
from torch_adadmm.cli.job import Job
from torch_adadmm.cli.launcher_folder import LauncherFolder, StopFile
from torch_adadmm.cli.signals import StopSignal
from torch_adadmm.errors import InputError, RunError
from torch_adadmm.outputs.folder import made


@dataclass(frozen=True)
class JobRunner:
    jobs: list[Job]
    default_dir: Path
    folder: LauncherFolder
    parent: tuple[str, int]

    def __call__(self, config: DictConfig) -> Outcome | InputError | None:
        if _this_process() != self.parent:
            self._take_signals()
        stop = StopFile(self.folder)
        if stop.came() or self.folder.says("refused"):
            return None
        try:
            return execute(self.jobs[HydraConfig.get().job.num], self.default_dir, stop.came, show_bar=False)
        except InputError as error:
            self.folder.say("refused")
            return error  # Hydra would add a message of its own to a raised one
        except Exception:
            traceback.print_exc()  # the launcher brings back the error alone
            raise

    def _take_signals(self) -> None:
        signal.signal(signal.SIGINT, self._signalled)
        # submitit handles SIGTERM itself: there it means that this one job is pre-empted, and will be queued again.
        handler = signal.getsignal(signal.SIGTERM)
        if not callable(handler) or isinstance(getattr(handler, "__self__", None), JobRunner):
            signal.signal(signal.SIGTERM, self._signalled)

    def _signalled(self, *_: object) -> None:
        if not self.folder.path.exists():  # the sweep is over, and this process is only being kept for another
            os._exit(0)
        self.folder.say("stop")


def launch(
    composer: Composer, overrides: list[str], jobs: list[Job], default_dir: Path, stop: StopSignal
) -> list[Outcome]:
    # The jobs write their results there, so it is the one place that all of their machines must share.
    with made(jobs[0].output_dir or default_dir) as home:
        folder = LauncherFolder.inside(home)
        before, stop.relay = stop.relay, lambda: folder.say("stop")
        try:
            launcher = _launcher(composer, overrides, JobRunner(jobs, default_dir, folder, _this_process()))
            outcomes = [] if stop.came() else _run(launcher, len(jobs))
        except Exception as error:
            if folder.logs():
                folder.say("stop")  # other jobs may be running or queued, and still need their files
                advice = f"The other jobs are told to stop. The logs are in {folder.path}; remove it afterwards."
            else:
                folder.remove()
                if not isinstance(error, RunError):
                    raise
                advice = "Check the hydra.launcher keys, and the machines that run the jobs."
            # submitit's cause takes two lines, and a job's whole log follows.
            cause = " ".join(str(error).strip().splitlines()[:2]).rstrip(".:?- ")
            console.say(f"error: The launcher could not finish the sweep: {cause}. {advice}")
            raise SystemExit(128 + stop.number if stop.came() else 1) from None
        finally:
            stop.relay = before
        if folder.logs() and any(isinstance(each, Outcome) and each.record.status == "failed" for each in outcomes):
            folder.keep_only_logs()
            console.say(f"The launcher's logs are in {folder.path}.")
        else:
            folder.remove()
    for outcome in outcomes:
        if isinstance(outcome, InputError):
            raise outcome
    return [outcome for outcome in outcomes if isinstance(outcome, Outcome)]


def _launcher(composer: Composer, overrides: list[str], runner: JobRunner) -> Launcher:
    config, context = quiet_config(composer, overrides, runner.folder.jobs), hydra_context(composer)
    return Plugins.instance().instantiate_launcher(hydra_context=context, task_function=runner, config=config)


def quiet_config(composer: Composer, overrides: list[str], scratch: Path) -> DictConfig:
    """For a plugin. Hydra makes a folder for every job before it is accepted, so those are kept apart from ours."""
    place = QuotedString(str(scratch).replace("${", r"\${"), Quote.single).with_quotes()
    quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none", f"hydra.sweep.dir={place}"]
    return composer.compose([*overrides, *quiet], RunMode.MULTIRUN)


def hydra_context(composer: Composer) -> HydraContext:
    # Hydra's list of callbacks is private. One callback that does nothing has the same methods.
    return HydraContext(config_loader=composer.loader, callbacks=cast(Any, Callback()))


def _run(launcher: Launcher, count: int) -> list[Outcome | InputError | None]:
    try:
        # The runner holds the jobs already, and needs only a number from the launcher.
        returns = launcher.launch([[] for _ in range(count)], initial_job_idx=0)
    except ValueError as error:
        raise InputError(f"The launcher refused its settings: {error}. Correct the hydra.launcher keys.") from None
    except RuntimeError as error:  # a job was not accepted, or was killed
        raise RunError(str(error)) from error
    return [each.return_value for each in returns]


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
