import shlex
from typing import NamedTuple

import pytest

from benchmarks.soak.problem import Problem
from tests.reference import FOLDER, optimum
from torch_adadmm.cli import predict as predict_command
from torch_adadmm.cli.train import main


class Ended(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """The working folder. With alpha = 0.5, the lasso on line.csv has w = 1.6, b = 1 and an objective of 0.9."""
    (tmp_path / "line.csv").write_text("x,y\n1,2\n2,4\n3,6\n4,8\n")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def adadmm(capsys, monkeypatch):
    """Runs the command in this process, on the simulator, and without a sweep's plot, which is slow to draw."""
    monkeypatch.setattr("torch_adadmm.cli.train.plot_summary", lambda *_: None)

    def run(line=""):
        code = main(["transport=simulated", "workers=2", *shlex.split(line)])
        return Ended(code, *capsys.readouterr())

    return run


@pytest.fixture
def predict(capsys):
    return lambda line: Ended(predict_command.main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture(scope="session")
def generated(tmp_path_factory):
    """A problem and its optimum."""
    problem = Problem.generate(tmp_path_factory.mktemp("data") / "rows.libsvm")
    return problem, problem.optimum()


@pytest.fixture(scope="session")
def a9a_or_generated(generated):
    if not (FOLDER / "a9a").exists():
        return generated
    entry = optimum("a9a/logistic")
    return Problem.read(FOLDER / "a9a", entry["alpha"]), entry["objective"]
