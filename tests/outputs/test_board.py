import os
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from tests.outputs.examples import read_events
from torch_adadmm import InputError
from torch_adadmm.outputs.board import Board


def at(iteration):
    report = SimpleNamespace(objective=2.0, gap=0.5, nonzeros=3, iterations=iteration, solve_seconds=1.0)
    report.certificate = "kkt_residual"
    return SimpleNamespace(iteration=iteration, seconds=0.0, scalars=lambda: {"step": iteration}, report=lambda: report)


def test_it_writes_once_a_second_and_makes_no_folder_before(tmp_path):
    now, logs = [0.0], tmp_path / "a" / "logs"
    with Board(logs, {"tol": 0.5}, lambda: now[0]) as board:
        board.stepped(at(1))
        assert not (tmp_path / "a").exists()
        now[0] = 1.0
        board.stepped(at(2))
        board.stepped(at(3))
        assert read_events(logs / "run_1") == ({"step": {1: 1, 2: 2}}, {"tol": 0.5})


def test_a_fit_that_never_began_leaves_nothing(tmp_path):
    with Board(tmp_path / "logs", {}):
        pass
    assert list(tmp_path.iterdir()) == []


def test_an_error_keeps_the_curves_and_gives_no_answer(tmp_path):
    with pytest.raises(KeyError), Board(tmp_path, {}) as board:
        board.stepped(at(1))
        board.certified(1, {"loss/objective": 2.0})
        board.ended(at(1))
        raise KeyError
    assert read_events(tmp_path)[0] == {"step": {1: 1}, "loss/objective": {1: 2.0}}


def test_several_solves_make_one_thinned_curve_that_reaches_the_last_step(tmp_path):
    with Board(tmp_path, {}) as board:
        for iteration in range(1, 3002):
            board.stepped(at(iteration))
            if iteration in (1000, 3001):
                board.ended(at(iteration))
    curves, _ = read_events(tmp_path)
    assert len(curves["step"]) < 1000 and max(curves["step"]) == 3001
    assert curves["answer/iterations"] == {3001: 3001}


def test_fits_at_the_same_time_get_a_run_each_after_those_that_are_there(tmp_path):
    def fit(number):
        with Board(tmp_path, {"number": number}) as board:
            board.stepped(at(number))

    (tmp_path / "run_4").mkdir()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(fit, range(8)))
    runs = [read_events(tmp_path / f"run_{number}") for number in range(5, 13)]
    assert sorted((row["number"], *curves["step"]) for curves, row in runs) == [(n, n) for n in range(8)]


@pytest.mark.parametrize("name", ["file", "file/logs", "dangling", "x" * 300, "", "a\0b", "s3://bucket", True, b"logs"])
def test_an_unusable_folder_is_refused_at_once(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    (tmp_path / "dangling").symlink_to("nowhere")
    with pytest.raises(InputError, match="log_dir"):
        Board(name, {})


def test_a_folder_without_permission_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    with pytest.raises(InputError, match="cannot be written to"):
        Board(tmp_path / "logs", {})


def test_a_write_that_fails_warns_once_and_the_fit_goes_on(tmp_path, caplog):
    with Board(tmp_path / "logs", {}, iter(range(0, 100, 2)).__next__) as board:
        (tmp_path / "logs").touch()
        board.stepped(at(1))
        board.stepped(at(2))
    assert caplog.text.count("cannot be written to") == 1
