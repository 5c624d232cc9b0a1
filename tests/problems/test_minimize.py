import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

from tests.fitting import regression, split
from torch_adadmm import InputError, RunError, minimize


@pytest.mark.parametrize(
    ("transport", "options"), [("threads", {}), ("processes", {"tau": 1}), ("simulated", {"rho": 0.5})]
)
def test_a_lasso_written_by_hand_is_scikit_learns(transport, options):
    x, y = regression()
    shards = [(torch.tensor(rows.features), torch.tensor(rows.target)) for rows in split(x, y, 2)]
    solution = minimize(
        [lambda w, a=a, b=b: (a @ w - b).square().sum() / 120 for a, b in shards],
        torch.zeros(8, dtype=torch.float64),
        prox=lambda v, step: torch.nn.functional.softshrink(v, 0.1 * step),
        penalty=lambda w: 0.1 * w.abs().sum(),
        transport=transport,
        tol=1e-8,
        **options,
    )
    peer = Lasso(alpha=0.1, fit_intercept=False, tol=1e-12).fit(x, y).coef_
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.x, peer, atol=1e-5)
    assert solution.objective == pytest.approx(np.mean((x @ peer - y) ** 2) / 2 + 0.1 * abs(peer).sum())


@pytest.mark.parametrize("side", [5, 20])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_matrix_variable_with_a_prox_that_couples_its_entries(dtype, side):
    def shrink(v, step):
        u, s, vh = torch.linalg.svd(v)
        return u * (s - 3 * step).clamp(min=0) @ vh

    views = torch.randn(3, side, side, generator=torch.Generator().manual_seed(0), dtype=dtype)
    functions = [lambda x, view=view: (x - view).square().sum() / 2 for view in views]
    solution = minimize(functions, torch.zeros_like(views[0]), prox=shrink, tol=1e-5, transport="simulated")
    assert solution.status == "converged"
    torch.testing.assert_close(solution.x, shrink(views.mean(0), 1 / 3), atol=1e-3, rtol=0)


def test_a_function_that_is_not_convex_and_one_that_is_nearly_flat_at_the_start():
    start = torch.tensor([-1.2, 1.0], dtype=torch.float64)
    valley = [lambda x: (1 - x[0]) ** 2, lambda x: 100 * (x[1] - x[0] ** 2) ** 2]
    np.testing.assert_allclose(minimize(valley, start, tol=1e-9, transport="simulated").x, 1, atol=1e-4)
    corners = torch.tensor([[1e3, 1], [1e3, -1], [1e3 + 1, 0], [1e3 - 1, 0]], dtype=torch.float64)
    distances = [lambda x, corner=corner: ((x - corner).square().sum() + 0.01).sqrt() for corner in corners]
    np.testing.assert_allclose(minimize(distances, start, transport="simulated").x, [1e3, 0], atol=1e-4)


def test_a_problem_without_a_minimum_does_not_converge():
    assert minimize([lambda x: -x.square().sum()], torch.ones(2), transport="simulated").status != "converged"


@pytest.mark.parametrize(
    ("function", "options", "reason"),
    [
        (lambda x: x, {}, "one number"),
        (lambda x: x.log().sum(), {}, "not finite at the start"),
        (torch.sum, {"prox": lambda v, step: v[:1]}, "shape"),
        (torch.sum, {"tau": 0}, "tau"),
    ],
)
def test_mistakes_are_named(function, options, reason):
    with pytest.raises(InputError, match=reason):
        minimize([function], torch.zeros(2), **options)


def test_an_exception_in_a_function_reaches_the_caller():
    with pytest.raises(RunError, match="ZeroDivisionError"):
        minimize([lambda x: 1 / 0], torch.zeros(2))


def least_squares(kind, dtype=torch.float64):
    """Two workers' functions, a start and the least objective."""
    random = np.random.default_rng(0)
    t = random.uniform(1, 3, 200)
    x = t[:, None] ** np.arange(1, 9) if kind == "polynomial" else random.normal(size=(200, 8))
    y = np.sin(5 * t) + 0.01 * random.normal(size=200)
    basis = np.linalg.qr(x)[0]
    x = x * np.logspace(-9, 9, 8) if kind == "units" else x
    shards = zip(torch.tensor(x, dtype=dtype).chunk(2), torch.tensor(y, dtype=dtype).chunk(2), strict=True)
    functions = [lambda w, a=a, b=b: (a @ w - b).square().sum() for a, b in shards]
    return functions, torch.full((8,), 1e9 * (kind == "far"), dtype=dtype), np.sum((y - basis @ (basis.T @ y)) ** 2)


@pytest.mark.parametrize(("kind", "rho"), [("polynomial", "auto"), ("units", "auto"), ("far", "auto"), ("far", 200.0)])
def test_converged_means_a_small_excess_whatever_the_units_and_the_start(kind, rho):
    functions, start, least = least_squares(kind)
    solution = minimize(functions, start, rho=rho, transport="simulated")
    assert solution.status == "converged"
    assert solution.objective == pytest.approx(least, rel=1e-6)


def test_a_prox_without_its_penalty_is_judged_in_any_units():
    curvature = torch.tensor([1e12, 1, 1e-12], dtype=torch.float64)
    centre = torch.tensor([3e-6, -1, 2e6], dtype=torch.float64)
    solution = minimize(
        [lambda x: curvature @ (x - centre).square() / 2],
        0 * centre,
        prox=lambda v, step: (v - 1e-6 * step).clamp(min=0),
        transport="simulated",
    )
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.x, [3e-6, 0, 1e6], rtol=1e-5)


def test_a_precision_that_cannot_decide_is_named():
    functions, start, _ = least_squares("polynomial", torch.float32)
    solution = minimize(functions, start, transport="simulated")
    assert solution.status == "max_iter" and "float32" in solution.message and solution.iterations < 200


@pytest.mark.parametrize("rho", ["auto", 2.0])
@pytest.mark.parametrize("least", [0.0, -5.0])
def test_a_singular_hessian_and_an_optimum_that_is_not_positive(least, rho):
    functions = [lambda x: (x[0] + x[1] - 0.7) ** 2 + least, lambda x: (x[2] - 0.1) ** 2]
    solution = minimize(functions, torch.zeros(4, dtype=torch.float64), rho=rho, transport="simulated")
    assert solution.status == "converged"
    assert solution.objective == pytest.approx(least, rel=1e-6, abs=1e-10)


def test_a_function_with_one_derivative_from_far_away():
    corners = torch.tensor([[1, 1], [1, -1], [2, 0], [0, 0]], dtype=torch.float64)
    functions = [lambda x: torch.cdist(x[None], corners).square().sum()]
    solution = minimize(functions, torch.full((2,), 1e9, dtype=torch.float64), transport="simulated")
    assert solution.status == "converged" and solution.objective == pytest.approx(4)


def test_a_kink_ends_the_run_soon():
    random = torch.Generator().manual_seed(0)
    a, b = torch.randn(30, 3, generator=random).double(), torch.randn(30, generator=random).double()
    solution = minimize([lambda x: (a @ x - b).abs().sum()], torch.zeros_like(a[0]), transport="simulated")
    assert solution.status == "max_iter" and "kink" in solution.message and solution.iterations < 200
