import copy

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, softshrink

from tests.fitting import regression
from tests.outputs.examples import read_events
from torch_adadmm import InputError, RunError, minimize

X, Y = map(torch.tensor, regression())
ALPHA = 0.1
L1 = {"prox": lambda v, step: softshrink(v, ALPHA * step), "penalty": lambda v: ALPHA * v.abs().sum()}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def halves(x=X, y=Y):
    parts = zip(x.chunk(2), y.chunk(2), strict=True)
    return [lambda model, a=a, b=b: mse_loss(model(a).flatten(), b) / 4 for a, b in parts]


def network(*middle, hidden=3):
    return nn.Sequential(nn.Linear(8, hidden), *middle, nn.Linear(hidden, 1)).double()


def assert_same_state(module, state):
    torch.testing.assert_close(module.state_dict(), state, rtol=0, atol=0)


def assert_stationary(module, functions, penalised, atol):
    """A proximal gradient step leaves the loaded module where it is."""
    sum(function(module) for function in functions).backward()
    for name, parameter in module.named_parameters():
        if parameter.grad is not None:
            moved = parameter - parameter.grad.to_dense()
            torch.testing.assert_close(
                L1["prox"](moved, 1) if name in penalised else moved, parameter, atol=atol, rtol=0
            )


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.float64, {"transport": "threads"}),
        (torch.float64, {"transport": "processes"}),
        (torch.float64, {"transport": "simulated", "rho": 0.5}),
        (torch.float64, {"transport": "simulated", "penalty": None}),
        (torch.float32, {"transport": "simulated", "tol": 1e-6}),
    ],
)
def test_a_linear_module_is_scikit_learns_lasso_with_a_free_intercept(dtype, options):
    module = nn.Linear(8, 1).to(dtype)
    weight, functions = module.weight, halves(X.to(dtype), Y.to(dtype) + 3)
    solution = minimize(functions, module, prox_on="weight", **L1 | {"tol": 1e-10} | options)
    peer = Lasso(alpha=ALPHA, tol=1e-12).fit(X, Y + 3)
    assert solution.status == "converged" and module.weight is weight and weight.grad is None
    np.testing.assert_allclose(solution.x, [*peer.coef_, peer.intercept_], atol=1e-3)
    assert (weight[0] == 0).tolist() == (peer.coef_ == 0).tolist()
    assert solution.x.equal(nn.utils.parameters_to_vector(module.parameters()))


@pytest.mark.parametrize("hidden", [3, 24])  # with a Hessian, and with its products alone
def test_a_smooth_network_ends_at_a_stationary_point(hidden):
    module, shapes = network(nn.Tanh(), hidden=hidden), set()

    def prox(v, step):
        shapes.add(v.shape)
        return L1["prox"](v, step)

    chosen = ["0.weight", module[2].weight]
    solution = minimize(halves(), module, prox=prox, penalty=L1["penalty"], prox_on=chosen, transport="simulated")
    assert solution.status == "converged" and shapes == {(hidden, 8), (1, hidden)}
    penalty = sum(L1["penalty"](module[layer].weight) for layer in (0, 2))
    assert solution.objective == pytest.approx((mse_loss(module(X).flatten(), Y) / 2 + penalty).item())
    assert solution.objective < 0.9 * Y.var(correction=0) / 2  # the zero network is stationary too
    assert_stationary(module, halves(), {"0.weight", "2.weight"}, atol=1e-3)


def test_a_relu_network_fits_and_ends_by_itself():
    module, target = network(nn.ReLU(), hidden=6), X[:, 0].relu() * 5
    options = L1 | {"prox_on": ["0.weight", "2.weight"], "tol": 1e-3, "transport": "simulated"}
    solution = minimize(halves(X, target), module, **options)
    assert solution.iterations < 3000 and (solution.status == "converged" or "ReLU" in solution.message)
    assert mse_loss(module(X).flatten(), target) < 0.1 * target.var()


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.read = nn.Embedding(5, 2), nn.Linear(2, 5)
        self.read.weight = self.embed.weight
        self.shift = nn.Embedding(5, 5, sparse=True)
        self.frozen, self.unused = nn.Linear(2, 2).requires_grad_(False), nn.Parameter(torch.randn(3))
        self.norm, self.drop = nn.BatchNorm1d(2, affine=False), nn.Dropout()
        self.norm.running_mean += 0.3

    def forward(self, tokens):
        return self.read(self.drop(self.norm(self.frozen(self.embed(tokens))))) + self.shift(tokens)


def test_tied_frozen_unused_and_sparse_parameters_and_buffers():
    module, tokens = Tied().double().eval(), torch.randint(5, (2, 40))
    before = copy.deepcopy(module.state_dict())
    functions = [lambda model, row=row: 3 * cross_entropy(model(row), (row + (row > 2)) % 5) for row in tokens]
    functions.append(lambda model: model.read.bias.square().sum())
    solution = minimize(functions, module, prox_on=["read.weight", "shift.weight"], transport="simulated", **L1)
    assert solution.status == "converged" and len(solution.x) == 10 + 5 + 25 + 3
    assert module.read.weight is module.embed.weight
    for name in ("frozen.weight", "norm.running_mean", "unused"):
        torch.testing.assert_close(module.state_dict()[name], before[name])
    assert_stationary(module, functions, {"embed.weight", "shift.weight"}, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_torchscript_module():
    module = torch.jit.script(nn.Linear(8, 1).double())
    assert minimize(halves(), module, prox_on="weight", transport="simulated", **L1).status == "converged"
    assert_stationary(module, halves(), {"weight"}, atol=1e-3)


def test_a_wide_module_does_not_pay_a_gradient_for_each_variable():
    calls = []
    minimize(lambda model: calls.append(0) or halves()[0](model), network(nn.Tanh(), hidden=100), max_iter=10)
    assert len(calls) < 1000


def test_a_recurrent_network_under_no_grad():
    module, x = nn.GRU(1, 2).double(), X.T[:2, :, None]
    functions = [lambda model: 5 * mse_loss(model(x)[0], x.tanh().expand(-1, -1, 2))]
    with torch.no_grad():
        solution = minimize(functions[0], module, prox_on=module.parameters(), tol=1e-5, **L1)
    assert solution.status == "converged" and solution.x.any()
    assert_stationary(module, functions, dict(module.named_parameters()), atol=2e-3)


@pytest.mark.parametrize("transport", ["threads", "processes"])
def test_a_function_that_uses_the_original_module_is_refused(transport):
    module = network()
    with pytest.raises(InputError, match='weight" of the module that was given as start'):
        minimize([lambda model: module[1](model[0](X)).square().sum()], module, transport=transport)


@pytest.mark.parametrize(
    ("module", "options", "reason"),
    [
        (network(nn.Dropout()), {}, 'dropout "1" is in training mode'),
        (network(nn.BatchNorm1d(3)), {}, 'changes the buffer "1.running_mean"'),
        (network(nn.RReLU()), {}, "two results"),
        (network().half(), {}, "torch.float16"),
        (network().requires_grad_(False), {}, "no parameter that requires"),
        (nn.LazyLinear(1), {}, "no values yet"),
        (network(), L1, "prox and prox_on go together"),
        (network(), {"prox_on": "0.weight"}, "prox and prox_on go together"),
        (network(), L1 | {"prox_on": []}, "empty"),
        (network(), L1 | {"prox_on": "weight"}, '"weight", which is no parameter.*0.weight, 0.bias'),
        (network(), L1 | {"prox_on": network()[0].weight}, "a Parameter, which is no parameter"),
        (network(nn.PReLU().requires_grad_(False)), L1 | {"prox_on": "1.weight"}, "frozen"),
        (network(), {"prox": lambda v, step: v[0], "prox_on": "0.weight"}, r"shape \(3, 8\)"),
        (network(), {"prox": 0.1, "prox_on": "0.weight"}, "prox must be a function"),
        (network(), {"log_dir": __file__}, "log_dir"),
        (torch.zeros(8), L1 | {"prox_on": "weight"}, "start is no module"),
    ],
)
def test_bad_input_is_refused(module, options, reason):
    with pytest.raises(InputError, match=reason):
        minimize(halves(), module, **options)


def test_a_failure_late_in_the_run_leaves_the_module_as_it_was():
    module, calls = network(nn.Tanh()), iter(range(300))
    before = copy.deepcopy(module.state_dict())

    def failing(model):
        return halves()[0](model) + 0 / (299 - next(calls))

    with pytest.raises((RunError, ZeroDivisionError), match="division by zero"):
        minimize([failing, halves()[1]], module, prox_on=module.parameters(), **L1)
    assert_same_state(module, before)


def test_max_iter_holds_and_the_point_that_it_reached_is_loaded():
    module = network(nn.Tanh())
    solution = minimize(halves(), module, max_iter=30, transport="simulated")
    assert (solution.status, solution.iterations) == ("max_iter", 30)
    assert solution.objective == pytest.approx(sum(function(module) for function in halves()).item())


def test_the_curves_reach_the_answer(tmp_path):
    options = L1 | {"prox_on": "weight", "transport": "simulated", "log_dir": tmp_path}
    solution = minimize(halves(), nn.Linear(8, 1).double(), **options)
    curves, hparams = read_events(tmp_path / "run_1")
    assert curves["answer/objective"] == {solution.iterations: pytest.approx(solution.objective)}
    assert curves["loss/objective"][solution.iterations] == pytest.approx(solution.objective)
    assert curves["answer/nonzeros"][solution.iterations] == solution.x.count_nonzero()
    assert (hparams["estimator"], hparams["workers"]) == ("minimize", 2)
