"""The quick results of the paper. The counts are those of a separate numpy model; scripts/paper-figures runs all."""

import pytest

LASSO, ALGORITHM_4 = "experiment=paper_lasso", "experiment=paper_lasso admm.scheme=master_dual"
SMALL_PCA = "experiment=paper_sparse_pca workers=4 data.features=100"


@pytest.mark.parametrize(
    ("line", "counts"),
    [
        (f"{LASSO} admm.tau=1", (13, 24)),
        (f"{LASSO} admm.tau=3", (37, 67)),
        (f"{LASSO} admm.tau=10", (95, 168)),
        (f"{LASSO} admm.tau=1 data.features=1000 admm.max_iter=160", (50, 79)),
        (f"{ALGORITHM_4} admm.tau=1", (12, 22)),
    ],
)
def test_iterations_to_each_accuracy(run, line, counts):
    _, history = run(line)
    for accuracy, count in zip((1e-4, 1e-8), counts, strict=True):
        assert count / 2 <= history.iterations_to(accuracy) <= count * 2


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        (f"{ALGORITHM_4} admm.tau=3", "Lower admm.rho"),
        (f"{SMALL_PCA} problem.beta=1.5 admm.tau=1", "problem.beta"),
        (f"{SMALL_PCA} problem.beta=1.5 admm.tau=10", "problem.beta"),
    ],
)
def test_divergence_ends_the_run_promptly(run, line, advice):
    report, _ = run(line)
    assert report.status == "diverged" and report.iterations < 500
    assert advice in report.message


@pytest.mark.parametrize("tau", [1, 3, 10])
def test_sparse_pca_reaches_the_same_objective_for_every_tau(run, tau):
    report, history = run(f"{SMALL_PCA} admm.tau={tau}")
    assert (report.status, report.max_delay) == ("converged", tau - 1)
    assert report.objective == pytest.approx(history.resolved["reference"], rel=1e-10)
    assert history.accuracy[-1] < 1e-8


def test_the_reference_of_a_wide_lasso_is_the_certified_optimum(run):
    report, history = run(f"{LASSO} workers=1 data.features=300 problem.alpha=5 admm.rho=50")
    assert report.status == "converged"
    assert report.objective == pytest.approx(history.resolved["reference"], rel=1e-6)
