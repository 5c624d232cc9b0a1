"""A sweep compares like with like, and its table, its curves and TensorBoard tell one story."""

import csv
import json
import sys

import numpy as np
import pytest
import yaml
from sklearn.linear_model import LogisticRegression
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from tests.cli.test_commands import run
from tests.fitting import classification
from torch_adadmm.outputs.history import read_history

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:optuna", "ignore:The ``declarative_base")

PROBLEM = "problem=logistic data.path=rows.csv problem.alpha=0.01"
OPTUNA = "-m hydra/sweeper=optuna hydra.sweeper.sampler.seed=0 output_dir=s"


@pytest.fixture(autouse=True)
def rows(here):
    x, y = classification(600, 12)
    np.savetxt(here / "rows.csv", np.c_[x, y][:100], delimiter=",")
    np.savetxt(here / "test.csv", np.c_[x, y][100:], delimiter=",")
    return x[:100], y[:100]


def summary(here):
    with (here / "s" / "summary.csv").open() as file:
        return list(csv.DictReader(file))


def events(folder):
    return EventAccumulator(str(folder / "tensorboard")).Reload()


def hparams(folder):
    (content,) = events(folder).PluginTagToContent("hparams").values()
    return parse_session_start_info_plugin_data(content).hparams


def test_a_sweep_over_gamma_and_tau_runs_admm_in_every_job_and_says_so(adadmm, here):
    code, out, _ = adadmm(f"-m {PROBLEM} admm.gamma=0,0.001 admm.tau=1,4 output_dir=s")
    assert code == 0 and out.count(" admm ") == 4 and [job["method"] for job in summary(here)] == ["admm"] * 4
    for job in summary(here):
        resolved = json.loads((here / "s" / job["job"] / "result.json").read_text())["resolved"]
        assert (resolved["method"], resolved["iteration"]) == ("admm", "local_solves")
        assert hparams(here / "s" / job["job"])["method"].string_value == "admm"


@pytest.mark.parametrize(
    ("keys", "methods"), [("seed=0,1", ["newton"] * 2), ("method=admm,newton", ["admm", "newton"])]
)
def test_a_sweep_keeps_newtons_method_unless_a_job_asks_for_admm(adadmm, here, keys, methods):
    assert adadmm(f"-m {PROBLEM} {keys} output_dir=s").code == 0
    jobs = sorted(summary(here), key=lambda job: job["method"])
    assert [job["method"] for job in jobs] == methods and jobs[-1]["rho"] == ""
    assert hparams(here / "s" / jobs[-1]["job"])["method"].string_value == "newton"


def test_a_wider_sweep_keeps_a_job_that_ran_admm_and_refuses_one_that_did_not(adadmm, here):
    for tau in (1, 4):
        assert adadmm(f"{PROBLEM} admm.tau={tau} \"output_dir='s/tau={tau}'\"").code == 0
    assert "already holds this run" in adadmm(f"-m {PROBLEM} admm.tau=4,8 output_dir=s").err
    assert "method was auto, and is now admm" in adadmm(f"-m {PROBLEM} admm.tau=1,4 output_dir=s").err


def test_admms_history_has_the_true_excess_and_tensorboard_has_the_summarys_clock(adadmm, here, rows):
    assert adadmm(f"-m {PROBLEM} admm.rho=0.01,0.1,1 admm.tau=1 delay.latency=2 output_dir=s").code == 0
    peer = LogisticRegression(C=1, l1_ratio=1, solver="saga", tol=1e-10, max_iter=10**5).fit(*rows)
    optimum = np.logaddexp(0, (1 - 2 * rows[1]) * peer.decision_function(rows[0])).mean() + 0.01 * abs(peer.coef_).sum()
    reached = []
    for job in summary(here):
        history = read_history(here / "s" / job["job"] / "history.csv")
        _, seconds, objectives, excesses = np.array(history, float).T
        errors = objectives / optimum - 1
        assert (errors - 1e-9 <= excesses).all() and (excesses <= errors + 1e-4 * (1 + errors)).all()
        assert seconds[-1] == pytest.approx(float(job["seconds"]), abs=2.1) and seconds[-1] > 10
        curve = events(here / "s" / job["job"]).Scalars("loss/log10_excess")[:300]
        assert [point.wall_time - curve[0].wall_time for point in curve] == pytest.approx(seconds[:300], abs=1e-3)
        assert [point.value for point in curve] == pytest.approx(np.log10(excesses[:300]), abs=1e-5)
        reached.append(seconds[np.argmax(errors <= 1e-4)])
    assert reached == sorted(reached) and (here / "s" / "history.png").stat().st_size


def test_a_grid_over_the_problem_is_ranked_by_the_held_out_loss(adadmm, here):
    keys = "-m problem=logistic data.path=rows.csv problem.alpha=0.5,0.02,0.0001 data.test_path=test.csv output_dir=s"
    assert "ranked by their held-out loss" in adadmm(keys).out
    losses, seconds = ([float(job[key]) for job in summary(here)] for key in ("test_loss", "seconds"))
    assert losses == sorted(losses) and seconds != sorted(seconds) and summary(here)[0]["problem.alpha"] == "0.02"


def test_a_list_of_delays_goes_with_a_sweep_over_the_workers(adadmm, here):
    assert adadmm(f"-m {PROBLEM} workers=1,2,4 delay.slowness=[5,1] delay.seconds=[0.1,0,0] output_dir=s").code == 0
    assert [job["status"] for job in summary(here)] == ["converged"] * 3


@pytest.mark.parametrize("name", ["mine", "config"])
def test_a_config_file_needs_only_the_keys_that_it_changes(adadmm, here, name):
    (here / f"{name}.yaml").write_text("problem: svm\nadmm:\n  tau: 3\ndata:\n  path: rows.csv\n")
    config = yaml.safe_load(adadmm(f"-cd . -cn {name} admm.rho=0.1 --cfg job").out)
    assert (config["problem"]["loss"], config["admm"]["tau"], config["admm"]["rho"]) == ("squared_hinge", 3, 0.1)
    (here / f"{name}.yaml").write_text("problem:\n  loss: huber\n  alpha: 0.1\nhydra:\n  mode: MULTIRUN\n")
    assert adadmm(f"-cd . -cn {name} problem=logistic data.path=rows.csv admm.rho=0.1,1 output_dir=s").code == 0
    config = yaml.safe_load((here / "s" / "rho=1" / "config.yaml").read_text())
    assert (config["problem"]["loss"], config["problem"]["alpha"]) == ("logistic", 0.1)
    (here / f"{name}.yaml").write_text("admm:\n  rhoo: 3\n")
    assert "There is no key admm.rhoo. Did you mean admm.rho?" in adadmm(f"-cd . -cn {name}").err


def test_optuna_minimises_admms_seconds(adadmm, here):
    keys = "hydra.sweeper.n_trials=5 'admm.rho=tag(log,interval(0.003,1))' admm.tau=1,4"
    assert adadmm(f"{OPTUNA} {PROBLEM} {keys}").code == 0
    jobs, found = summary(here), yaml.safe_load((here / "s" / "optimization_results.yaml").read_text())
    assert len({job["admm.rho"] for job in jobs}) == 5 and {job["method"] for job in jobs} == {"admm"}
    assert found["best_value"] == min(float(job["seconds"]) for job in jobs) == float(jobs[0]["seconds"])
    assert found["best_params"]["admm.rho"] == float(jobs[0]["admm.rho"])


def test_optuna_minimises_the_held_out_loss_of_a_swept_problem(adadmm, here):
    keys = f"{OPTUNA} problem=logistic data.path=rows.csv hydra.sweeper.n_trials=4 'problem.alpha=interval(0.001,0.2)'"
    assert "Name its rows: data.test_path" in adadmm(keys).err
    assert adadmm(f"{keys} data.test_path=test.csv").code == 0
    found = yaml.safe_load((here / "s" / "optimization_results.yaml").read_text())
    assert found["best_value"] == min(float(job["test_loss"]) for job in summary(here))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("'admm.rho=interval(-1,1)'", "admm.rho must be a number above 0"),
        ("method=newton admm.gamma=0,1", "method=newton cannot honour admm.gamma"),
        ("", "nothing to pick"),
        ("admm.tau=1,2 hydra.sweeper.direction=maximize", "Leave hydra.sweeper.direction out"),
        ("admm.tau=1,2 data.target=nothing", "nothing"),
    ],
)
def test_a_search_that_cannot_work_is_refused_with_one_message(adadmm, here, keys, message):
    code, _, err = adadmm(f"{OPTUNA} {PROBLEM} {keys}")
    assert code == 2 and message in err and "Traceback" not in err and not (here / "s" / "summary.csv").exists()


def test_a_search_runs_under_torchrun(here):
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2", "-m", "torch_adadmm"]
    code, _, err = run(*launch, *f"{OPTUNA} {PROBLEM} hydra.sweeper.n_trials=2 admm.rho=interval(0.02,0.1)".split())
    assert code == 0, err
    assert [job["status"] for job in summary(here)] == ["converged"] * 2
