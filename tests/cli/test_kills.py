"""Jobs that are killed on real processes, and still end at the optimum."""

import json
import signal
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest

from tests import reference
from tests.cli.test_commands import ADADMM, SECONDS, TORCHRUN, run, started
from tests.outputs.examples import read_events
from tests.transport.puppets import alive
from torch_adadmm.outputs.checkpoint import read_checkpoint
from torch_adadmm.outputs.record import read_record

SLOW = ["delay.seconds=0.1", "admm.tol=1e-7"]


@pytest.fixture
def problem(adadmm, here):
    """The overrides and the optimum: of a9a where the public data is at hand, and otherwise of generated rows."""
    if (reference.FOLDER / "a9a").exists():
        (here / "rows").symlink_to(reference.public_file("a9a"))
        entry = reference.optimum("a9a/logistic")
        return ["problem=logistic", "data.path=rows", f"problem.alpha={entry['alpha']}"], entry["objective"]
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 40))
    np.savetxt("rows.csv", np.column_stack([x, x[:, :5].sum(1) + random.normal(size=200) > 0]), delimiter=",")
    keys = ["problem=logistic", "data.path=rows.csv", "problem.alpha=1e-3"]
    assert adadmm(f"{' '.join(keys)} admm.tol=1e-8 output_dir=clean").code == 0
    return keys, read_record(here / "clean" / "result.json").objective


def under_way(process, parent, pattern):
    """The run's folder, once it has a checkpoint from beyond the first few updates."""
    deadline = time.monotonic() + SECONDS
    while True:
        for path in parent.glob(f"{pattern}/checkpoint/state.npz"):
            if read_checkpoint(path).snapshot.iterations >= 3:
                return path.parents[1]
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def check_resumed_to(optimum, folder, workers):
    record = read_record(folder / "result.json")
    assert (record.status, len(record.workers)) == ("converged", workers)
    assert record.objective == pytest.approx(optimum, rel=2e-7)
    assert 3 <= record.resumed_from < record.iterations
    assert max(read_events(folder)[0]["residual/primal"]) == record.iterations
    assert not list(folder.rglob("*.part"))


def test_a_job_keeps_others_out_until_it_is_killed_and_then_the_same_command_goes_on(problem, adadmm, here):
    keys = [*problem[0], *SLOW, "workers=2", "checkpoint.seconds=0", "output_dir=run"]
    with started(*ADADMM, *keys) as process:
        folder = under_way(process, here, "run")
        job = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        process.send_signal(signal.SIGSTOP)  # so that it cannot finish while the second run tries its luck
        try:
            second = adadmm(f"{' '.join(keys)} overwrite=true")
        finally:
            for member in job:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
    assert (second.code, second.err) == (2, "error: Another run is writing to run. Choose another output_dir.\n")
    code, _, err = run(*ADADMM, *keys)
    assert code == 0, err
    check_resumed_to(problem[1], folder, workers=2)


def test_sigterm_then_another_number_of_workers(problem, adadmm, here):
    keys = [*problem[0], "admm.tol=1e-7", "output_dir=run"]
    result = here / "run" / "result.json"
    with started(*ADADMM, *keys, "workers=2", "delay.seconds=0.2") as process:
        deadline = time.monotonic() + SECONDS
        while not (result.exists() and json.loads(result.read_text())["iterations"] >= 3):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        process.terminate()
        assert process.wait(SECONDS) == 128 + signal.SIGTERM
    stopped = read_record(result)
    code, _, err = adadmm(f"{' '.join(keys)} transport=processes workers=3")
    assert code == 0, err
    assert read_record(result).resumed_from == stopped.iterations
    check_resumed_to(problem[1], here / "run", workers=3)


def test_torchrun_restarts_a_killed_rank_into_the_same_folder(problem, here):
    torchrun = [part.replace("node=4", "node=3") for part in TORCHRUN]
    torchrun.insert(torchrun.index("--standalone"), "--max-restarts=1")
    with started(*torchrun, *problem[0], *SLOW, "checkpoint.seconds=0", "overwrite=true") as process:
        folder = under_way(process, here, "outputs/*")
        worker = psutil.Process(read_record(folder / "result.json").workers[1]["pid"])
        server = worker.parent()
        server.parent().kill()
        _, err = process.communicate(timeout=SECONDS)
    assert process.returncode == 0, err
    assert not alive(worker) and not alive(server)
    assert list((here / "outputs").iterdir()) == [folder]
    check_resumed_to(problem[1], folder, workers=2)
