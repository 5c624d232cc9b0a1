import pytest
import torch

from torch_adadmm.losses import LOSSES


@pytest.mark.parametrize("name", ["squared", "logistic"])
def test_slope_and_curvature_are_the_derivatives(name):
    loss, t = LOSSES[name](), torch.linspace(-4, 4, 40, dtype=torch.float64)
    y = torch.tensor([1.0, -1.0] if loss.classifies else [0.0, 3.0], dtype=torch.float64).repeat(20)
    (low, low_slope), (high, high_slope) = loss.evaluate(t - 1e-6, y), loss.evaluate(t + 1e-6, y)
    torch.testing.assert_close(loss.evaluate(t, y)[1], (high - low) / 2e-6)
    torch.testing.assert_close(loss.curvature(t, y), (high_slope - low_slope) / 2e-6)
