import threading

import pytest

from tests.outputs.examples import At, contents, read_events, record_run, recording
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.checkpoint import read_checkpoint, write_checkpoint
from torch_adadmm.outputs.folder import RunFolder, dated
from torch_adadmm.outputs.record import read_record
from torch_adadmm.outputs.recorder import AlreadyDone

EXPERIMENT = {"experiment": "paper_lasso", "workers": 2, "seed": 0}


def checkpointed(folder):
    return read_checkpoint(RunFolder(folder).checkpoint).snapshot.iterations


def killed_run(folder, seconds, checkpoint_seconds):
    """Makes one update a second, and leaves the folder as a SIGKILL would."""
    now = [0.0]
    with recording(folder, clock=lambda: now[0], checkpoint_seconds=checkpoint_seconds) as recorder:
        recorder.loaded("data")
        first = recorder.resumed().iterations if recorder.resumed() else 0
        recorder.certified(first, {"loss/objective": 1.0, "loss/gap": 1.0})
        for second in range(1, seconds + 1):
            now[0] = second
            recorder.stepped(At(first + second))


@pytest.mark.parametrize("status", ["running", "interrupted", "failed"])
def test_an_unfinished_run_goes_on_with_other_solver_settings(tmp_path, status):
    record_run(tmp_path, status=status)
    start = record_run(tmp_path, settings={"admm.rho": 2.0, "workers": 5, "transport": "threads", "seed": 1})
    assert start.points[0].dense().tolist() == [0, 3]
    record = read_record(tmp_path / "result.json")
    assert (record.status, record.resumed_from, record.settings["workers"]) == ("converged", 3, 5)


def test_a_finished_run_is_not_reported_for_other_solver_settings(tmp_path):
    record_run(tmp_path)
    with pytest.raises(InputError, match=r"admm.rho was 1.0, and is now 2.0"):
        record_run(tmp_path, settings={"admm.rho": 2.0})


@pytest.mark.parametrize(("change", "key"), [({"workers": 3}, "workers"), ({"seed": 1}, "seed")])
def test_an_experiment_on_other_rows_is_refused(tmp_path, change, key):
    record_run(tmp_path, status="failed", settings=EXPERIMENT)
    with pytest.raises(InputError, match=f"{key} was"):
        record_run(tmp_path, settings=EXPERIMENT | change)
    with pytest.raises(InputError, match="experiment was paper_lasso, and is now unset"):
        record_run(tmp_path)


@pytest.mark.parametrize("status", ["converged", "failed"])
def test_a_key_that_an_older_release_lacked_is_at_its_default(tmp_path, status):
    record_run(tmp_path, status=status)
    with pytest.raises(InputError, match=r"problem.nonnegative was false, and is now true"):
        record_run(tmp_path, settings={"problem.nonnegative": True})
    defaults = {"problem.nonnegative": False, "problem.groups": [], "admm.scheme": "worker_dual"}
    if status == "failed":
        assert record_run(tmp_path, settings=defaults)
    else:
        with pytest.raises(AlreadyDone):
            record_run(tmp_path, settings=defaults)


def test_a_checkpoint_speaks_for_itself_when_a_power_cut_has_emptied_the_record(tmp_path):
    record_run(tmp_path, status="running")
    (tmp_path / "result.json").write_bytes(b"")
    with pytest.raises(InputError, match=r"the content of a.csv has changed"):
        record_run(tmp_path, data="other")
    with pytest.raises(InputError, match=r"problem.alpha was 0.5"):
        record_run(tmp_path, settings={"problem.alpha": 1.0})
    assert record_run(tmp_path)


@pytest.mark.parametrize("option", [{"overwrite": True}, {"resume": False}])
def test_a_fresh_start_is_made_once_a_launch(tmp_path, option):
    record_run(tmp_path, status="interrupted", launch="first")
    with recording(tmp_path, launch="second", **option) as recorder:
        recorder.loaded("data")
        assert recorder.resumed() is None
        assert not RunFolder(tmp_path).checkpoint.exists()
        recorder.ended(At(7))
    assert record_run(tmp_path, launch="second", **option).iterations == 7
    with pytest.raises(AlreadyDone):
        record_run(tmp_path, launch="second", **option)


def test_the_attempts_of_a_launch_share_a_folder(tmp_path):
    with dated(tmp_path, "first") as folder:
        record_run(folder)
    with dated(tmp_path, "second") as other, dated(tmp_path, "first") as again:
        assert again == folder != other


def test_a_run_killed_before_its_first_checkpoint_starts_afresh(tmp_path):
    killed_run(tmp_path, seconds=9, checkpoint_seconds=60)
    assert record_run(tmp_path) is None
    assert "residual/primal" not in read_events(tmp_path)[0]


@pytest.mark.parametrize(("cut", "tail"), [(0, b""), (3, b""), (40, b""), (0, b"\xff" * 30), (9, bytes(200))])
def test_curves_go_on_past_points_beyond_the_checkpoint_and_a_torn_record(tmp_path, cut, tail):
    killed_run(tmp_path, seconds=9, checkpoint_seconds=5)
    assert checkpointed(tmp_path) == 5
    (events,) = RunFolder(tmp_path).event_files()
    events.write_bytes(events.read_bytes()[: -cut or None] + tail)
    killed_run(tmp_path, seconds=2, checkpoint_seconds=5)
    last = 8 if cut else 9
    curves, _ = read_events(tmp_path)
    assert list(curves["residual/primal"]) == [*range(1, last + 1), last + 2, last + 3]
    assert list(curves["loss/gap"]) == [0, last + 1]


def test_the_scratch_files_of_a_killed_run_are_removed(tmp_path):
    record_run(tmp_path, status="running")
    for name in (".result.json.7.part", "checkpoint/.state.npz.7.part", ".notes.7.part"):
        (tmp_path / name).touch()
    record_run(tmp_path)
    assert [path.name for path in tmp_path.rglob("*.part")] == [".notes.7.part"]


def test_a_failure_before_the_data_is_read_spares_the_checkpoint(tmp_path):
    record_run(tmp_path, status="interrupted")
    before = contents(tmp_path)
    with recording(tmp_path) as recorder:
        recorder.abandon("failed", "A worker was lost.")
    assert contents(tmp_path) == before


def test_a_slow_disk_does_not_hold_up_the_loop_and_the_last_checkpoint_wins(tmp_path, monkeypatch):
    disk_answers, written = threading.Event(), []

    def slowly(path, checkpoint):
        assert disk_answers.wait(30)
        written.append(checkpoint.snapshot.iterations)
        write_checkpoint(path, checkpoint)

    monkeypatch.setattr("torch_adadmm.outputs.checkpointer.write_checkpoint", slowly)
    with recording(tmp_path, checkpoint_seconds=0) as recorder:
        recorder.loaded("data")
        for iteration in range(1, 100):
            recorder.stepped(At(iteration))
        recorder.ended(At(99))
        assert not written
        disk_answers.set()
    assert written in ([1, 99], [99])
    assert checkpointed(tmp_path) == 99
