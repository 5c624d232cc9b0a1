import re
from dataclasses import asdict
from pathlib import Path

import pytest

from tests.outputs.examples import contents
from torch_adadmm.cli.compose import Composer
from torch_adadmm.cli.plan import make_plan
from torch_adadmm.cli.sweep import expand
from torch_adadmm.outputs.record import flatten
from torch_adadmm.run.settings import Settings


def job_of(*lines):
    (job,) = make_plan(Composer(), ["transport=threads", *lines], multirun=False).jobs
    return job


def test_the_defaults_of_conf_are_those_of_the_settings():
    assert asdict(job_of("workers=2").settings) == asdict(Settings(workers=2, transport="threads"))


def test_overrides_reach_the_settings_and_the_source():
    job = job_of("problem=logistic", "solver=lbfgs", "workers=2", "delay.seconds=[0.2,0]", "data.drop=id", "admm.rho=2")
    assert (job.settings.problem.loss, job.settings.solver.name, job.settings.admm.rho) == ("logistic", "lbfgs", 2)
    assert job.settings.delay.seconds == (0.2, 0)
    assert (job.source.classify, job.source.drop) == (True, ("id",))


def test_every_key_is_documented():
    composer = Composer()
    documented = re.findall(r"`([\w.]+)`", (Path(__file__).parents[2] / "docs" / "keys.md").read_text())
    assert set(flatten(composer.values(composer.compose([])))) - set(documented) == set()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("admm.rh=1", "no key admm.rh. Did you mean admm.rho?"),
        ("+colour=red", "no key colour"),
        ("admm.tau=0", "admm.tau must be a whole number of at least 1"),
        ("admm.max_iter=many", "admm.max_iter must be a whole number, not 'many'"),
        ("problem.alpha=big", "problem.alpha must be a number"),
        ("overwrite=maybe", "overwrite must be true or false"),
        ("problem=ridge", "problem must be one of"),
        ("problem.loss=cubic", "problem.loss must be one of"),
        ("data.path=missing.csv", "missing.csv: no such file"),
        ("data.target=a=b", "\"data.target='a=b'\""),
        ("data.path=${nowhere}", "data.path: Interpolation key 'nowhere' not found"),
        ("data.path=???", "data.path: Missing"),
        ("data.target=1.5", "data.target takes a column's name or position"),
        ("line.csv", "write data.path=line.csv"),
        ("--workers", "unrecognized arguments: --workers"),
        ("--config-name nothing", "no config named 'nothing'"),
        ("admm.rho=1,2", "Add --multirun"),
        ("-m admm.tau=1,0", "admm.tau must be"),
        ("-m admm.rho=interval(0,1)", "lists no values"),
        ("hydra.run.dir=run", "output_dir names the folder"),
        ("output_dir=line.csv/run", "cannot be made"),
        ("problem=logistic solver=closed_form", "closed_form"),
        ("data.path=line.csv data.target=z output_dir=a/b", '"z"'),
        ("-m data.path=line.csv data.target=z admm.tau=1,2", '"z"'),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(adadmm, here, line, message):
    before = contents(here)
    code, out, err = adadmm(line)
    (complaint,) = err.splitlines()
    assert (code, out) == (2, "")
    assert message in complaint
    assert contents(here) == before


def test_cuda_without_a_gpu_is_refused(adadmm, monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    code, _, err = adadmm("device=cuda")
    assert code == 2
    assert "no GPU" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("workers=3", "torchrun started 3 ranks"),
        ("transport=threads", "ranks idle"),
        ("-m hydra/launcher=joblib", "Leave hydra/launcher out"),
    ],
)
def test_under_torchrun_only_rank_0_refuses(adadmm, monkeypatch, line, message):
    for name, value in {"WORLD_SIZE": "3", "LOCAL_RANK": "0", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("RANK", "1")
    assert adadmm(line) == (0, "", "")
    monkeypatch.setenv("RANK", "0")
    code, _, err = adadmm(line)
    assert code == 2
    assert message in err


@pytest.mark.parametrize(
    ("lines", "names"),
    [
        (["admm.rho=1,2", "seed=3", "problem=lasso,logistic"], ["rho=1,problem=lasso", "rho=1,problem=logistic"]),
        (["data.path=../a/b,../a_b"], ["data.path=.._a_b", "data.path=.._a_b~2"]),
        (["delay.seconds=[0,1],[1,0]"], ["delay.seconds=0,1", "delay.seconds=1,0"]),
        (["seed=range(2)"], ["seed=0", "seed=1"]),
        (["seed=1"], ["job"]),
    ],
)
def test_a_job_is_named_after_its_swept_values(lines, names):
    assert [variant.name for variant in expand(Composer().parse(lines))][:2] == names


def test_long_names_are_cut_and_stay_distinct():
    one, other = expand(Composer().parse([f"data.path={'a' * 300}1,{'a' * 300}2"]))
    assert one.name != other.name
    assert len(one.name) < 255
