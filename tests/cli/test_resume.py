"""Stopping and going on, in this process and on the simulator."""

import resource
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch.distributed as dist

from tests.outputs.examples import contents, read_events
from torch_adadmm.cli import restarts
from torch_adadmm.cli.execute import Watcher
from torch_adadmm.outputs.record import read_record

RUN = "data.path=line.csv problem.alpha=0.5 admm.tol=1e-9 admm.rho=1 output_dir=run"
TORCHRUN = {"RANK": "0", "LOCAL_RANK": "0", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "1", "TORCHELASTIC_RUN_ID": "none"}
TORCHRUN |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}


@pytest.fixture
def at_update(monkeypatch):
    """Does something once, after so many master updates from now."""

    def arrange(count, action):
        stepped, left = Watcher.stepped, [count]

        def counting(watcher, progress):
            stepped(watcher, progress)
            left[0] -= 1
            if left[0] == 0:
                action()

        monkeypatch.setattr(Watcher, "stepped", counting)

    return arrange


@pytest.fixture
def interrupt(adadmm, at_update):
    def run(line=RUN, number=signal.SIGTERM, after=20):
        at_update(after, lambda: signal.raise_signal(number))
        assert adadmm(line).code == 128 + number

    return run


@contextmanager
def filling_disk(monkeypatch):
    """Yields a function that sets the most bytes a file may hold. A write across that limit is torn, then fails."""
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    monkeypatch.setattr("torch_adadmm.outputs.recorder.WRITE_SECONDS", 0)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda size=before[0]: resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def record(folder="run"):
    return read_record(Path(folder) / "result.json")


@pytest.mark.parametrize(("number", "more"), [(signal.SIGINT, ""), (signal.SIGTERM, "workers=3 admm.rho=auto")])
def test_an_interrupted_run_goes_on_from_where_it_was(adadmm, interrupt, here, number, more):
    interrupt(number=number)
    stopped = record()
    code, _, err = adadmm(f"{RUN} {more} resume=true checkpoint.seconds=0")
    assert (code, record().status, record().objective) == (0, "converged", pytest.approx(0.9))
    assert f"Resumed from the checkpoint of iteration {stopped.iterations}" in err
    log = (here / "run" / "train.log").read_text()
    assert log.index("interrupted") < log.index("Resumed") < log.index("converged")
    objectives = read_events(here / "run")[0]["loss/objective"]
    assert objectives[stopped.iterations + 1] == pytest.approx(stopped.objective)
    assert objectives[0] > 1.5 * stopped.objective
    assert "already holds this run" in adadmm(f"{RUN} {more}").err


def test_the_first_releases_checkpoint_is_resumed(adadmm, here):
    shutil.copytree(Path(__file__).parents[1] / "outputs" / "version_1" / "checkpoint", here / "run" / "checkpoint")
    assert adadmm(f"{RUN} admm.tol=1e-4").code == 0
    assert record().iterations == record().resumed_from


def test_what_cannot_be_resumed_is_refused_with_the_reason(adadmm, interrupt, here):
    interrupt()
    (here / "other.csv").write_text("x,y\n1,2\n2,4\n3,6\n4,9\n")
    before = contents(here)
    for more, reason in {
        "problem.alpha=0.1": "problem.alpha was 0.5, and is now 0.1",
        "data.path=other.csv": "other data: data.path was line.csv, and is now other.csv",
        "resume=true output_dir=new": "new holds no checkpoint",
        "resume=true output_dir=null": "output_dir is not set",
        "resume=true overwrite=true": "Leave one out",
        "resume=1": "resume must be auto, true or false",
        "checkpoint.seconds=-1": "checkpoint.seconds must be a number of at least 0",
    }.items():
        code, _, err = adadmm(f"{RUN} {more}")
        assert (code, err.count("\n")) == (2, 1)
        assert reason in err
    assert contents(here) == before
    (here / "run" / "checkpoint" / "state.npz").write_bytes(b"PK")
    assert "state.npz is damaged" in adadmm(RUN).err
    assert adadmm(f"{RUN} resume=false").code == 0
    assert record().resumed_from is None


def test_a_sweep_reports_resumes_and_begins_its_jobs(adadmm, interrupt):
    sweep = f"-m {RUN} admm.max_iter=30 seed=0,1,2"
    interrupt(sweep, after=40)
    code, _, err = adadmm(f"{sweep} resume=true")
    assert (code, err.count("already holds this run")) == (0, 1)
    assert [record(f"run/seed={seed}").resumed_from for seed in range(3)] == [None, 10, None]


def test_a_disk_that_is_full_for_a_while_costs_one_warning(adadmm, at_update, here, monkeypatch):
    with filling_disk(monkeypatch) as limit:
        at_update(3, lambda: limit(1200))
        at_update(30, limit)
        code, _, err = adadmm(f"{RUN} checkpoint.seconds=0")
    (warning,) = [line for line in err.splitlines() if line.startswith("warning")]
    assert (code, record().status) == (0, "converged")
    assert "cannot be written" in warning
    assert max(read_events(here / "run")[0]["residual/primal"]) == record().iterations


def test_a_disk_that_stays_full_fails_the_run_and_spares_the_checkpoint(
    adadmm, interrupt, at_update, here, monkeypatch
):
    interrupt()
    before = contents(here / "run" / "checkpoint")
    with filling_disk(monkeypatch) as limit:
        at_update(3, lambda: limit(0))
        ended, again = adadmm(RUN), adadmm(RUN)
    assert (ended.code, again.code, again.err.count("\n")) == (1, 1, 1)
    assert ended.err.count("warning") == 1
    assert ended.err.splitlines()[-1].startswith("failed: run/model.npz cannot be written")
    assert contents(here / "run" / "checkpoint") == before
    assert adadmm(RUN).code == 0
    assert (record().status, record().resumed_from) == ("converged", 20)


def test_a_launch_is_one_agents_attempts_at_one_command(monkeypatch):
    def launch(error_file, *arguments):
        monkeypatch.setenv("TORCHELASTIC_ERROR_FILE", error_file)
        monkeypatch.setattr("sys.argv", ["adadmm", *arguments])
        return restarts.launch_id()

    assert restarts.launch_id() is None
    for name, value in TORCHRUN.items():
        monkeypatch.setenv(name, value)
    first = launch("/logs/a/attempt_0/0/error.json")
    assert launch("/logs/a/attempt_1/0/error.json") == first
    assert launch("/logs/b/attempt_1/0/error.json") != first
    assert launch("/logs/a/attempt_0/0/error.json", "seed=1") != first
    assert launch("") == launch("") != first


def test_ranks_on_other_nodes_hear_of_this_attempts_failure_alone(monkeypatch):
    store = dist.HashStore()
    monkeypatch.setattr("torch_adadmm.transport.distributed.rendezvous.open_store", lambda: store)
    for name, value in (TORCHRUN | {"RANK": "1"}).items():
        monkeypatch.setenv(name, value)
    for failed in (True, False):
        listener = restarts.Listener()
        restarts.tell_ranks(0, failed=failed)
        assert listener.hears_failure(0) == failed
