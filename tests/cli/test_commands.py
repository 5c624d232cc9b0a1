"""The commands as a user types them, on real processes."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from torch_adadmm.outputs.record import read_record

ADADMM = [str(Path(sys.executable).with_name("adadmm"))]
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=4", "-m", "torch_adadmm"]
LINE = ["data.path=line.csv", "problem.alpha=0.5"]
SECONDS = 180


@contextmanager
def started(*command):
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(40)
            finally:
                process.kill()


def run(*command):
    with started(*command) as process:
        out, err = process.communicate(timeout=SECONDS)
    return process.returncode, out, err


def statuses(folder):
    return {path.parent.name: read_record(path).status for path in folder.glob("*/result.json")}


def test_a_mistake_is_refused_before_torch_is_imported():
    code, _, err = run(sys.executable, "-X", "importtime", "-m", "torch_adadmm", "data.path=missing.csv")
    imported = {line.rpartition("|")[2].strip() for line in err.splitlines()}
    assert code == 2
    assert "hydra" in imported and "torch" not in imported


def test_sigterm_ends_a_run_and_its_workers(here):
    result = here / "run" / "result.json"
    slow = ["workers=2", "admm.rho=1e3", "delay.seconds=0.1", "output_dir=run"]
    with started(*ADADMM, *LINE, *slow) as process:
        deadline = time.monotonic() + SECONDS
        while not (result.exists() and read_record(result).iterations):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        process.terminate()
        _, err = process.communicate(timeout=SECONDS)
    record = read_record(result)
    assert (process.returncode, record.status, len(record.workers)) == (128 + signal.SIGTERM, "interrupted", 2), err
    for worker in record.workers:
        with pytest.raises(ProcessLookupError):
            os.kill(worker["pid"], 0)


def test_torchrun_makes_one_folder_and_one_event_file(here):
    code, out, err = run(*TORCHRUN, *LINE)
    assert code == 0, err
    assert out.count("converged") == 1
    (folder,) = (here / "outputs").iterdir()
    assert len(list(here.rglob("events.out.tfevents.*"))) == 1
    assert [worker["rank"] for worker in read_record(folder / "result.json").workers] == [1, 2, 3]


def test_with_rank0_works_every_rank_holds_rows(here):
    two_ranks = [part.replace("node=4", "node=2") for part in TORCHRUN]
    code, _, err = run(*two_ranks, "-m", *LINE, "rank0_works=true", "problem.split=rows,features", "output_dir=sweep")
    assert code == 0, err
    by_features, by_rows = map(read_record, sorted(here.glob("sweep/*/result.json")))
    assert [(worker["rank"], worker["rows"]) for worker in by_rows.workers] == [(0, 2), (1, 2)]
    assert [by_rows.objective, by_features.objective] == pytest.approx([0.9, 0.9], rel=1e-4)


def test_a_torchrun_sweep_goes_on_past_a_finished_job(adadmm, here):
    two_ranks = [part.replace("node=4", "node=2") for part in TORCHRUN]
    adadmm(f"{' '.join(LINE)} workers=1 method=admm admm.tau=1 \"output_dir='sweep/tau=1'\"")
    earlier = here / "sweep" / "tau=1" / "result.json"
    earlier.write_text(earlier.read_text().replace("simulated", "processes"))
    code, _, err = run(*two_ranks, "--multirun", *LINE, "admm.tau=1,2", "output_dir=sweep")
    assert code == 0, err
    assert err.count("already holds this run") == 1
    assert statuses(here / "sweep") == {"tau=1": "converged", "tau=2": "converged"}
    assert (here / "sweep" / "summary.csv").read_text().count(",converged,") == 2


def test_the_joblib_launcher_runs_a_sweep(here):
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    code, _, err = run(*ADADMM, "-m", *launcher, *LINE, "workers=1", "admm.tau=1,2")
    assert (code, err) == (0, "")
    (folder,) = (here / "outputs").iterdir()
    assert statuses(folder) == {"tau=1": "converged", "tau=2": "converged"}
    assert (folder / "summary.csv").read_text().count(",converged,") == 2
    assert (folder / "summary.png").read_bytes().startswith(b"\x89PNG")
