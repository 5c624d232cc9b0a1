import pytest

from scripts.soak_problem import Problem
from tests.reference import FOLDER, optimum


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
