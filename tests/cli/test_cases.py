"""Faults that users have met in other solvers, as far as they concern the command line."""

import psutil
import pytest

from tests.cli.test_commands import ADADMM, run
from torch_adadmm import load_model
from torch_adadmm.outputs.record import read_record


def test_labels_that_one_worker_each_has(adadmm, predict, here):
    for worker, (point, label) in enumerate([("1,0", 10), ("0,1", 50), ("-1,-1", 20)]):
        (here / f"part{worker}.csv").write_text(f"a,b,y\n{point},{label}\n{point},{label}\n")
    assert adadmm("problem=logistic problem.alpha=0.05 data.path=part%d.csv workers=3 output_dir=run").code == 0
    assert load_model("run").classes_.tolist() == [10, 20, 50]
    (here / "new.csv").write_text("b,a\n1,0\n0,1\n-1,-1\n")
    header, *rows = predict("run new.csv").out.splitlines()
    assert header == "prediction,probability_10,probability_20,probability_50"
    assert [row.split(",")[0] for row in rows] == ["50", "10", "20"]


@pytest.mark.parametrize("keys", ["problem.standardize=true", "problem=logistic"])
def test_whole_weights_are_repeated_rows(adadmm, here, keys):
    rows = [(0, "90,-7,0"), (0, "5,5,1"), (2, "1,2,0"), (1, "2,0,1"), (3, "3,1,0"), (1, "4,4,1"), (2, "6,1,1")]
    (here / "weighted.csv").write_text("w,a,b,y\n" + "".join(f"{weight},{row}\n" for weight, row in rows))
    (here / "repeated.csv").write_text("a,b,y\n" + "".join(f"{row}\n" * weight for weight, row in rows))
    for name, weight in (("weighted", "w"), ("repeated", "null")):
        code, _, err = adadmm(f"{keys} data.path={name}.csv data.weight={weight} admm.tol=1e-10 output_dir={name}")
        assert code == 0, err
    one, other = (read_record(here / name / "result.json") for name in ("weighted", "repeated"))
    assert (one.alpha, one.objective) == pytest.approx((other.alpha, other.objective), 1e-8)
    assert load_model("weighted").coef_ == pytest.approx(load_model("repeated").coef_, abs=1e-4)


def test_a_run_cut_short_warns_and_its_workers_exit(here):
    code, _, err = run(*ADADMM, "data.path=line.csv", "admm.rho=1", "admm.max_iter=3", "workers=2", "output_dir=run")
    assert "Traceback" not in err
    record = read_record(here / "run" / "result.json")
    assert (code, record.status, err.count("warning:")) == (0, "max_iter", 1)
    assert [worker["restarts"] for worker in record.workers] == [0, 0]
    assert not any(psutil.pid_exists(worker["pid"]) for worker in record.workers)
