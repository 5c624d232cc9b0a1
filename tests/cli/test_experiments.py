import pytest

from tests.cli.test_commands import TORCHRUN, run
from tests.outputs.examples import read_events
from torch_adadmm.outputs.record import read_record

SMALL = "experiment=paper_lasso data.features=5 output_dir=run"


def test_accuracy_is_recorded_at_every_iteration(adadmm, here):
    code, _, err = adadmm(f"{SMALL} admm.rho=1e6 admm.max_iter=450")
    assert code == 0, err
    assert list(read_events(here / "run")[0]["paper/accuracy"]) == list(range(1, 451))


@pytest.mark.parametrize("transport", ["threads", "processes"])
def test_real_workers_generate_the_same_problem(adadmm, here, transport):
    code, _, err = adadmm(f"{SMALL} transport={transport}")
    record = read_record(here / "run" / "result.json")
    assert (code, record.status) == (0, "converged"), err
    assert record.objective == pytest.approx(record.resolved["reference"], rel=1e-8)


def test_under_torchrun_the_ranks_are_the_workers(here):
    code, _, err = run(*(part.replace("node=4", "node=2") for part in TORCHRUN), *SMALL.split())
    assert code == 0, err
    record = read_record(here / "run" / "result.json")
    assert (record.status, len(record.workers)) == ("converged", 1)


def test_a_folder_repeats_its_experiment_and_refuses_another(adadmm, here):
    adadmm(SMALL)
    assert "already holds this run" in adadmm("--config-dir run output_dir=run").err
    assert "data.features was 5, and is now 6" in adadmm(f"{SMALL} data.features=6").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("experiment=paper", "experiment must be one of paper_lasso, paper_sparse_pca"),
        ("data.features=5", "choose an experiment"),
        (f"{SMALL} data.features=0", "data.features must be"),
        (f"{SMALL} data.features=100000", "Keep data.features"),
        (f"{SMALL} data.path=line.csv", "generates its own data"),
        (f"{SMALL} problem.fit_intercept=true", "fixes problem.fit_intercept"),
        (f"{SMALL} problem.alpha=null", "needs a number for problem.alpha"),
    ],
)
def test_what_an_experiment_cannot_use_is_refused(adadmm, here, line, message):
    code, _, err = adadmm(line)
    assert code == 2 and message in err
    assert not (here / "run").exists()
