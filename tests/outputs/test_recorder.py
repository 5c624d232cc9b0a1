import pytest

from tests.outputs.examples import At, contents, read_events, record_run, recording, result
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.folder import dated
from torch_adadmm.outputs.record import read_record
from torch_adadmm.outputs.recorder import AlreadyDone


def test_the_solve_writes_only_once_a_second(tmp_path):
    now = [0.0]
    with recording(tmp_path, clock=lambda: now[0]) as recorder:
        recorder.loaded("data")
        assert read_record(tmp_path / "result.json").status == "running"
        recorder.started({"alpha": 0.5, "method": "admm"}, [])
        before = contents(tmp_path)
        for iteration in range(1, 100):
            recorder.stepped(At(iteration))
            recorder.certified(iteration, {"loss/objective": 1.0, "loss/gap": 0.1})
        assert contents(tmp_path) == before
        now[0] = 1.0
        recorder.waiting(At(99))
        record = read_record(tmp_path / "result.json")
        assert (record.status, record.iterations, record.gap, record.alpha) == ("running", 99, None, 0.5)
        assert len(read_events(tmp_path)[0]["residual/primal"]) == 99


def test_a_long_run_is_thinned_but_keeps_its_start_and_its_end(tmp_path):
    with recording(tmp_path) as recorder:
        recorder.loaded("data")
        for iteration in range(1, 20_001):
            recorder.stepped(At(iteration))
            recorder.certified(iteration, {"loss/objective": 1.0, "loss/gap": 0.1})
        recorder.finish(result(iterations=20_000))
    curves, hparams = read_events(tmp_path)
    for steps in (list(curves["residual/primal"]), list(curves["loss/gap"])):
        assert steps[:400] == list(range(1, 401))
        assert len(steps) < 1500
        assert steps[-1] == 20_000
    assert curves["answer/objective"] == {20_000: pytest.approx(0.9)}
    assert hparams == {"admm.rho": 1.0, "admm.tau": "auto"}


@pytest.mark.parametrize("status", ["converged", "max_iter", "time_limit", "diverged"])
def test_a_finished_run_is_recognised(tmp_path, status):
    record_run(tmp_path, status=status)
    before = contents(tmp_path)
    with pytest.raises(AlreadyDone, match=status):
        record_run(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("status", ["converged", "interrupted"])
@pytest.mark.parametrize(
    ("change", "message"),
    [({"settings": {"problem.alpha": 2.0}}, "was 0.5, and is now 2.0"), ({"data": "x"}, "other data")],
)
def test_another_run_is_refused(tmp_path, status, change, message):
    record_run(tmp_path, status=status)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        record_run(tmp_path, **change)
    assert contents(tmp_path) == before


def test_overwriting_removes_our_files_and_no_others(tmp_path):
    record_run(tmp_path)
    theirs = [tmp_path / "notes.txt", tmp_path / "tensorboard" / "events.out.tfevents.1.host"]
    for path in theirs:
        path.write_text("mine")
    record_run(tmp_path, status="diverged", settings={"problem.alpha": 2.0}, overwrite=True)
    assert [path.read_text() for path in theirs] == ["mine", "mine"]
    assert not (tmp_path / "model.npz").exists()
    assert len(list(tmp_path.rglob("*.adadmm"))) == 1


@pytest.mark.parametrize("name", ["result.json", "config.yaml", "model.npz"])
def test_a_foreign_file_with_one_of_our_names_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=name):
        record_run(tmp_path, overwrite=True)
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


def test_a_failure_before_the_data_is_read_spares_an_earlier_run(tmp_path):
    record_run(tmp_path / "old")
    for name, status in (("old", "converged"), ("new", "failed")):
        with recording(tmp_path / name, overwrite=True) as recorder:
            recorder.abandon("failed", "A worker was lost.")
        assert read_record(tmp_path / name / "result.json").status == status


def test_a_folder_in_use_is_refused(tmp_path):
    with recording(tmp_path), pytest.raises(InputError, match="Another run is writing"):
        record_run(tmp_path, overwrite=True)


def test_runs_of_the_same_second_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.setattr("time.strftime", lambda layout: "noon")
    with dated(tmp_path / "outputs") as first, dated(tmp_path / "outputs") as second:
        assert (first.name, second.name) == ("noon", "noon_2")
    assert not contents(tmp_path)
