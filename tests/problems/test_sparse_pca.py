import numpy as np
import pytest
from scipy import sparse

from tests.fitting import Recorder, fit, predictions
from torch_adadmm.run.settings import DelaySettings, SolverSettings


def planted(rows=90, columns=12):
    rng = np.random.default_rng(0)
    loadings = np.zeros((2, columns))
    loadings[0, :3], loadings[1, 3:7] = 3, -2
    return rng.normal(size=(rows, 2)) @ loadings + rng.normal(size=(rows, columns)) + 5


def components(x, **options):
    return fit(x, np.zeros(x.shape[0]), loss="variance", **options)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("columns", [12, 100])
def test_without_a_penalty_they_are_the_leading_eigenvectors(columns, container):
    x = planted(columns=columns)
    values, vectors = np.linalg.eigh(np.cov(x.T, bias=True))
    result = components(container(x), alpha=0, components=4)
    assert result.report.status == "converged"
    np.testing.assert_allclose(abs(result.model.coef @ vectors[:, :-5:-1]), np.eye(4), atol=1e-5)
    assert result.report.objective == pytest.approx(-values[-4:].sum())


@pytest.mark.parametrize("solver", ["closed_form", "lbfgs"])
@pytest.mark.parametrize("columns", [12, 100])
@pytest.mark.parametrize("tau", [1, 6])
def test_a_penalty_finds_the_planted_columns_at_a_fixed_point_of_the_power_method(tau, columns, solver):
    x, delay = planted(columns=columns), DelaySettings((0, 0, 0.005))
    result = components(
        x, alpha=6, components=2, admm={"tau": tau, "tol": 1e-8}, delay=delay, solver=SolverSettings(solver)
    )
    assert [np.flatnonzero(w).tolist() for w in result.model.coef] == [[0, 1, 2], [3, 4, 5, 6]]
    project = np.eye(columns)
    for w in result.model.coef:
        pull = 2 * project @ np.cov(x.T, bias=True) @ project @ w
        shrunk = np.sign(pull) * np.maximum(abs(pull) - 6, 0)
        np.testing.assert_allclose(w, shrunk / np.linalg.norm(shrunk), atol=1e-6)
        project = project - np.outer(w, w)


def test_one_component_gives_centred_scores():
    assert predictions(components(planted()), planted()).mean() == pytest.approx(0, abs=1e-12)


def test_the_default_alpha_follows_the_widest_column():
    assert components(planted()).alpha == pytest.approx(0.01 * planted().var(0).max())
    assert components(planted(), alpha=100).report.nonzeros == 0


def test_components_beyond_the_rank_are_zero():
    result = components(planted()[:, [0, 0, 1]], alpha=0, components=3)
    assert result.report.status == "converged"
    np.testing.assert_allclose(np.linalg.norm(result.model.coef, axis=1), [1, 1, 0])


@pytest.mark.parametrize("rho", [5, 30])
def test_too_small_a_rho_diverges_and_says_what_it_must_exceed(rho):
    report = components(planted(), admm={"rho": rho}).report
    assert report.status == "diverged"
    assert "above 2L" in report.message
    assert report.iterations < 200


@pytest.mark.parametrize("seed", range(4))
def test_the_power_method_finds_admms_components_in_far_fewer_iterations(seed):
    rng = np.random.default_rng(seed)
    x, seen = rng.normal(size=(150, 40)) * np.geomspace(2, 1, 40), Recorder()
    options = {"alpha": 0.3, "components": 2, "admm": {"tol": 1e-8}}
    power, admm = components(x, observer=seen, **options), components(x, method="admm", **options)
    assert (seen.resolved["method"], power.report.status) == ("power", "converged")
    np.testing.assert_allclose(power.model.coef, admm.model.coef, atol=1e-4)
    assert power.report.workers[0].updates == power.report.iterations
    assert 4 * power.report.iterations < admm.report.iterations


@pytest.mark.parametrize("key", [{"beta": 4.0}, {"admm": {"tau": 3}}, {"method": "admm"}])
def test_a_key_of_admms_runs_admm(key):
    components(planted(), observer=(seen := Recorder()), **key)
    assert seen.resolved["method"] == "admm"
