"""Sweeps through a launcher that does as submitit does: it pickles each job, and keeps logs in hydra.sweep.dir."""

import os
import signal
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import pytest
from hydra.core.plugins import Plugins
from hydra.core.utils import run_job
from omegaconf import open_dict

from torch_adadmm.cli.arguments import parse_arguments
from torch_adadmm.cli.job import Job
from torch_adadmm.errors import RunError

SWEEP = "-m hydra/launcher=joblib data.path=line.csv problem.alpha=0.5 admm.tau=1,2"


class Cluster:
    def __init__(self):
        self.folder, self.before_job = None, lambda number: None

    def setup(self, hydra_context, task_function, config):
        self.folder = Path(config.hydra.sweep.dir)
        self.folder.mkdir()
        (self.folder / "job.pkl").write_bytes(cloudpickle.dumps((hydra_context, task_function, config)))
        return SimpleNamespace(launch=lambda jobs, initial_job_idx: [self.run(at) for at in range(len(jobs))])

    def run(self, number):
        self.before_job(number)
        (self.folder / f"{number}_log.err").touch()
        context, function, config = cloudpickle.loads((self.folder / "job.pkl").read_bytes())
        with open_dict(config.hydra.job):
            config.hydra.job.num = number
        return run_job(function, config, "hydra.sweep.dir", "hydra.sweep.subdir", context, configure_logging=False)


@pytest.fixture
def cluster(monkeypatch):
    cluster = Cluster()
    monkeypatch.setattr(Plugins, "instantiate_launcher", lambda _, **parts: cluster.setup(**parts))
    return cluster


def at_job(wanted, error):
    def fail(number):
        if number == wanted:
            raise error

    return fail


@pytest.mark.parametrize("name", ["sweep", "ada's sweep"])
def test_the_launchers_files_lie_with_the_results_and_are_removed(adadmm, cluster, here, name):
    assert adadmm(f'{SWEEP} "output_dir=\\"{name}\\""').code == 0
    assert cluster.folder.is_relative_to(here / name)
    assert sorted(entry.name for entry in (here / name).iterdir()) == ["history.png", "summary.csv", "tau=1", "tau=2"]


def test_a_signal_to_the_command_reaches_a_queued_job(adadmm, cluster, here):
    cluster.before_job = lambda number: number and signal.raise_signal(signal.SIGTERM)
    assert adadmm(f"{SWEEP} output_dir=sweep").code == 128 + signal.SIGTERM
    assert sorted(entry.name for entry in (here / "sweep").iterdir()) == ["history.png", "summary.csv", "tau=1"]


def test_a_job_elsewhere_leaves_sigterm_to_its_launcher_even_with_the_parents_pid(adadmm, cluster, monkeypatch):
    seen = []

    def elsewhere(number):
        seen.append((signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)))
        monkeypatch.setattr("socket.gethostname", lambda: f"node-of-{os.getpid()}")

    cluster.before_job = elsewhere
    assert adadmm(SWEEP).code == 0
    assert [before == after for before, after in zip(*seen, strict=True)] == [False, True]


def test_a_failed_job_leaves_the_logs_alone(adadmm, cluster, monkeypatch):
    monkeypatch.setattr(Job, "train", lambda *_: at_job(0, RunError("A worker died."))(0))
    ended = adadmm(SWEEP)
    assert ended.code == 1 and str(cluster.folder.parent) in ended.err
    assert sorted(entry.name for entry in cluster.folder.rglob("*")) == ["0_log.err", "1_log.err"]


def test_a_lost_job_stops_the_others_and_leaves_the_logs(adadmm, cluster, capsys):
    cluster.before_job = at_job(1, RuntimeError("Job 7 has not produced any output"))
    with pytest.raises(SystemExit, match="1"):
        adadmm(SWEEP)
    assert f"any output. The other jobs are told to stop. The logs are in {cluster.folder.parent}" in (
        capsys.readouterr().err
    )
    assert cluster.run(0).return_value is None


def test_a_sweep_that_is_not_accepted_leaves_nothing(adadmm, cluster, here):
    cluster.before_job = at_job(0, RuntimeError("sbatch: invalid partition"))
    with pytest.raises(SystemExit, match="1"):
        adadmm(f"{SWEEP} output_dir=new/sweep")
    assert [entry.name for entry in here.iterdir()] == ["line.csv"]


@pytest.mark.parametrize("flag", [["--local-rank=1"], ["--local_rank=1"], ["--local-rank", "1"]])
def test_the_flag_of_torchs_older_launcher_is_accepted(flag):
    assert parse_arguments([*flag, "-m", "workers=2"]).overrides == ["workers=2"]
