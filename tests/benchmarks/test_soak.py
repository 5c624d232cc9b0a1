"""The soak's plans and judges."""

import numpy as np
import pytest

from benchmarks.soak.faults import Blow
from benchmarks.soak.job import Failure
from benchmarks.soak.plan import Kind, Plan
from benchmarks.soak.problem import TOL, CrossValidation, Hinge, Problem
from torch_adadmm.cli.train import main


def test_a_third_of_the_seeds_run_under_torchrun_and_meet_every_fault():
    plans = [Plan.of(seed) for seed in range(300)]
    launched = [plan for plan in plans if plan.layout]
    assert len(launched) == 100
    assert {fault.blow for plan in plans for fault in plan.faults} == {b for b in Blow if b.target != "link"}
    assert {(plan.layout.rank0_works, plan.elastic) for plan in launched} == {(0, 0), (0, 1), (1, 0), (1, 1)}
    kinds = set(Kind) - {Kind.RANK_FOLDS, Kind.SWEEP}
    assert all({plan.kind for plan in plans[first : first + 24]} == kinds for first in range(24))


def test_runs_across_hosts_meet_every_fault_of_a_link_and_every_phase_of_a_job():
    faults = [fault for seed in range(100) for fault in Plan.across_hosts(seed).faults]
    assert {fault.blow for fault in faults} >= {blow for blow in Blow if blow.target == "link"}
    assert {fault.phase for fault in faults} == {"reading", "solve", "after a fold", "result write", "between jobs"}


def test_a_lost_node_excuses_a_new_launch_only_without_replicas():
    for plan in map(Plan.of, range(300)):
        for fault in plan.faults:
            if fault.blow is Blow.KILL_NODE:
                assert plan.is_ended_by(fault) == (plan.replicas == 1 and not plan.elastic)
            elif fault.blow.target == "worker":
                assert not plan.is_ended_by(fault)


def trained(kind, folder):
    problem = kind.read(Problem.generate(folder / "rows.libsvm").path, 1e-2)
    assert main([*problem.overrides(), "transport=simulated", "workers=2", f"output_dir={folder / 'run'}"]) == 0
    assert abs(problem.excess_of(folder / "run")) <= TOL
    return problem, folder / "run"


def test_the_hinges_judge_tells_a_model_that_is_slightly_off(tmp_path):
    problem, run = trained(Hinge, tmp_path)
    with np.load(run / "model.npz") as model:
        coef, intercept = model["coef"], model["intercept"]
    np.savez(run / "model.npz", coef=1.05 * coef, intercept=intercept)
    assert problem.excess_of(run) > TOL


def test_the_cross_validations_judge_misses_no_fold(tmp_path):
    problem, run = trained(CrossValidation, tmp_path)
    table = np.loadtxt(run / "cv.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    np.savetxt(run / "cv.csv", table * [1, 2 / 3], delimiter=",", header="alpha,loss")
    with pytest.raises(Failure, match="held-out loss"):
        problem.excess_of(run)
