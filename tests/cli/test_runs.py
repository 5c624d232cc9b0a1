import signal
from dataclasses import replace

import numpy as np
import pytest

from tests.outputs.examples import contents, read_events
from torch_adadmm.cli.execute import Watcher
from torch_adadmm.errors import RunError
from torch_adadmm.outputs.record import read_record
from torch_adadmm.problems.train import train

LINE = "data.path=line.csv problem.alpha=0.5 admm.tol=1e-9"
TAGS = {
    *("loss/objective", "loss/lagrangian", "loss/gap", "loss/worker_0", "loss/worker_1"),
    *("residual/primal", "residual/dual", "async/arrived", "async/max_delay", "model/nonzeros"),
}


def test_a_run_fills_a_new_folder(adadmm, here):
    code, out, _ = adadmm(LINE)
    (folder,) = (here / "outputs").iterdir()
    assert code == 0
    assert out.startswith("converged") and folder.name in out
    files = {"result.json", "model.npz", "coefficients.csv", "config.yaml", "train.log", "tensorboard", "checkpoint"}
    assert {path.name for path in folder.iterdir()} == files | {"history.csv"}
    assert read_record(folder / "result.json").objective == pytest.approx(0.9)
    with np.load(folder / "model.npz", allow_pickle=False) as model:
        assert [*model["coef"], model["intercept"]] == pytest.approx([1.6, 1.0], abs=1e-3)
    assert "4 rows" in (folder / "train.log").read_text()
    curves, hparams = read_events(folder)
    assert set(curves) >= TAGS
    assert hparams["problem.alpha"] == 0.5


@pytest.mark.parametrize("terminal", [False, True])
def test_the_progress_bar_is_for_terminals(adadmm, monkeypatch, terminal):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    assert ("\riteration" in adadmm(LINE).err) == terminal


def test_the_saved_config_repeats_the_run(adadmm, here):
    adadmm(f"{LINE} solver=lbfgs output_dir=first")
    assert adadmm("--config-dir first output_dir=second").code == 0
    first, second = (read_record(here / name / "result.json") for name in ("first", "second"))
    assert (first.settings, first.data_fingerprint) == (second.settings, second.data_fingerprint)


def test_an_earlier_run_is_replaced_only_on_request(adadmm, here):
    first = adadmm(f"{LINE} output_dir=run")
    before = contents(here / "run")
    again = adadmm(f"{LINE} output_dir=run")
    assert (again.code, again.out) == (0, first.out)

    other_settings = adadmm(f"{LINE} output_dir=run problem.alpha=0.1")
    (here / "line.csv").write_text("x,y\n1,2\n2,4\n3,6\n4,9\n")
    other_data = adadmm(f"{LINE} output_dir=run")
    bad_data = adadmm(f"{LINE} output_dir=run overwrite=true data.target=z")
    for ended, cause in ((other_settings, "problem.alpha was 0.5"), (other_data, "other data"), (bad_data, '"z"')):
        assert (ended.code, ended.err.count("\n")) == (2, 1)
        assert cause in ended.err
    assert contents(here / "run") == before

    assert adadmm(f"{LINE} output_dir=run overwrite=true").code == 0
    assert read_record(here / "run" / "result.json").objective > 1


def test_a_limit_gives_one_warning_with_the_gap(adadmm, here):
    code, _, err = adadmm(f"{LINE} admm.rho=1 admm.max_iter=10 output_dir=run")
    record = read_record(here / "run" / "result.json")
    (warning,) = [line for line in err.splitlines() if line.startswith("warning")]
    assert (code, record.status) == (0, "max_iter")
    assert f"{record.gap:.2g}" in warning


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_job_and_the_sweep(adadmm, here, monkeypatch, number):
    monkeypatch.setattr(Watcher, "stepped", lambda *_: signal.raise_signal(number))
    assert adadmm("-m admm.rho=1e3,2e3 admm.tol=0 output_dir=sweep").code == 128 + number
    assert [read_record(path).status for path in here.glob("sweep/*/result.json")] == ["interrupted"]
    assert ",interrupted," in (here / "sweep" / "summary.csv").read_text()


def test_a_lost_worker_ends_the_run_as_failed(adadmm, here, monkeypatch):
    def lose(*_):
        raise RunError("Worker 1 was lost.")

    monkeypatch.setattr("torch_adadmm.problems.train.train", lose)
    code, _, err = adadmm("output_dir=run")
    assert (code, err) == (1, "failed: Worker 1 was lost.\n")
    assert read_record(here / "run" / "result.json").status == "failed"


def test_a_diverged_job_fails_alone_but_does_not_end_a_sweep(adadmm, here, monkeypatch):
    def diverge_at_seed_0(source, settings, *rest):
        result = train(source, settings, *rest)
        return result if settings.seed else replace(result, report=replace(result.report, status="diverged"))

    monkeypatch.setattr("torch_adadmm.problems.train.train", diverge_at_seed_0)
    assert adadmm(LINE).code == 1
    code, out, _ = adadmm(f"-m {LINE} seed=0,1 output_dir=sweep")
    assert code == 0
    assert [line.split()[:2] for line in out.splitlines()[1:3]] == [["seed=1", "converged"], ["seed=0", "diverged"]]
    assert read_events(here / "sweep" / "seed=1")[1]["seed"] == 1


def test_a_widened_sweep_solves_only_its_new_jobs(adadmm, here):
    adadmm(f"-m {LINE} admm.tau=1,2 output_dir=sweep")
    before = [contents(here / "sweep" / job) for job in ("tau=1", "tau=2")]
    assert adadmm(f"-m {LINE} admm.tau=1,2,3 output_dir=sweep").code == 0
    assert [contents(here / "sweep" / job) for job in ("tau=1", "tau=2")] == before
    assert len((here / "sweep" / "summary.csv").read_text().splitlines()) == 4
    assert sorted(path.name for path in (here / "sweep").glob("*/")) == ["tau=1", "tau=2", "tau=3"]
