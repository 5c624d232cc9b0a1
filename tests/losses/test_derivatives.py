import pytest
import torch

from torch_adadmm.linalg import kernels
from torch_adadmm.losses import LOSSES, Loss, make_loss
from torch_adadmm.run.settings import ProblemSettings


def targets_of(name, loss):
    pair = [1.0, -1.0] if loss.classifies else {"gamma": [0.2, 3.0], "binomial": [0.0, 0.7]}.get(name, [0.0, 3.0])
    return torch.tensor(pair, dtype=torch.float64).repeat(20)


@pytest.mark.parametrize("name", ["squared", "logistic"])
def test_slope_and_curvature_are_the_derivatives(name):
    loss, t = LOSSES[name](), torch.linspace(-4, 4, 40, dtype=torch.float64)
    y = torch.tensor([1.0, -1.0] if loss.classifies else [0.0, 3.0], dtype=torch.float64).repeat(20)
    (low, low_slope), (high, high_slope) = loss.evaluate(t - 1e-6, y), loss.evaluate(t + 1e-6, y)
    torch.testing.assert_close(loss.evaluate(t, y)[1], (high - low) / 2e-6)
    curvature, true = loss.curvature(t, y), (high_slope - low_slope) / 2e-6
    near = t * y > -1.5  # far on the wrong side, the logistic loss gives more than its curvature
    torch.testing.assert_close(curvature[near], true[near])
    assert (curvature >= true - 1e-7).all()


@pytest.mark.skipif(kernels.LIBRARY is None, reason="the kernels were not compiled")
@pytest.mark.parametrize("name", [name for name, loss in LOSSES.items() if loss.kernel is not None])
def test_a_compiled_loss_matches_its_twin_to_the_last_digits(name, monkeypatch):
    sizes = torch.logspace(-12, 2.8, 2000, dtype=torch.float64)
    t = torch.cat([sizes, -sizes, sizes.new_tensor([0, 1e5, -1e5, 1e100])])
    one, sums = torch.ones(1, dtype=torch.float64), torch.zeros(len(t), 3, dtype=torch.float64)
    for row in range(len(t)):
        kernels.call("residuals", LOSSES[name].kernel, 1, 0.0, t[row:], one, one, torch.empty_like(one), sums[row])
    values, slopes = LOSSES[name]().evaluate(t, one)
    torch.testing.assert_close(sums[:, [0, 2]], torch.stack([values, slopes], 1), rtol=1e-15, atol=0)
    compiled = LOSSES[name]().curvature(t, one.expand_as(t))
    monkeypatch.setattr(kernels, "LIBRARY", None)
    torch.testing.assert_close(compiled, LOSSES[name]().curvature(t, one.expand_as(t)), rtol=1e-14, atol=0)


@pytest.mark.parametrize("name", [name for name, loss in LOSSES.items() if loss.supervised])
def test_the_offset_of_a_slope_is_that_of_its_tangent(name):
    loss, t = make_loss(name, ProblemSettings()), torch.linspace(-4, 4, 40, dtype=torch.float64)
    y = targets_of(name, loss)
    _, slopes, offsets = loss.tangent(t, y)
    low, high = loss.slope_range(y)
    assert ((low <= slopes) & (slopes <= high)).all()
    torch.testing.assert_close(loss.offset(slopes, y), offsets)
    # A loss without a formula gets the same by bisection.
    if name in ("squared", "logistic", "poisson", "gamma", "tweedie", "binomial"):
        torch.testing.assert_close(Loss.offset(loss, slopes, y), offsets)


def test_poissons_slope_range_is_that_of_its_farthest_tangents():
    loss, y = make_loss("poisson", ProblemSettings()), torch.tensor([0, 1e-30, 0.3, 7, 1e30], dtype=torch.float64)
    torch.testing.assert_close(loss.slope_range(y), Loss.slope_range(loss, y), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["gamma", "tweedie", "binomial"])
def test_the_second_derivative_is_that_of_the_slope(name):
    loss, t = make_loss(name, ProblemSettings(power=1.3)), torch.linspace(-4, 4, 40, dtype=torch.float64)
    y = targets_of(name, loss)
    (low, low_slope), (high, high_slope) = loss.evaluate(t - 1e-6, y), loss.evaluate(t + 1e-6, y)
    torch.testing.assert_close(loss.evaluate(t, y)[1], (high - low) / 2e-6)
    torch.testing.assert_close(loss.second_derivative(t, y), (high_slope - low_slope) / 2e-6)
    assert (loss.curvature(t, y) >= loss.second_derivative(t, y) * (1 - 1e-15)).all()


@pytest.mark.parametrize("power", [1 + 1e-6, 1.01, 1.5, 1.9, 2 - 1e-6])
def test_tweedie_finds_its_conjugate_at_any_power_and_slope(power):
    sizes = torch.logspace(-9, 1.4, 200, dtype=torch.float64)
    loss, t = make_loss("tweedie", ProblemSettings(power=power)), torch.cat([-sizes, sizes])
    _, slopes, offsets = loss.tangent(t, torch.ones_like(t))
    torch.testing.assert_close(loss.offset(slopes, torch.ones_like(t)), offsets, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("power", [2.1, 3, 5])
def test_a_majorant_touches_the_loss_and_lies_above_it(power):
    loss, anchors = make_loss("tweedie", ProblemSettings(power=power)), torch.linspace(-2, 3, 40, dtype=torch.float64)
    majorant, y = loss.majorant(anchors), targets_of("gamma", loss)
    torch.testing.assert_close(majorant.evaluate(anchors, y), loss.evaluate(anchors, y))
    for t in (anchors - 0.7, anchors + 2):
        values, slopes, offsets = majorant.tangent(t, y)
        assert (values > loss.evaluate(t, y)[0]).all() and (slopes < majorant.slope_range(y)[1]).all()
        torch.testing.assert_close(majorant.offset(slopes, y), offsets)
