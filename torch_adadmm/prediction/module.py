"""A linear model as a layer of a network."""

from typing import Any

import numpy as np


def linear_module(coef: np.ndarray, intercept: Any, device: Any, dtype: Any) -> Any:
    """A torch.nn.Linear with a row of weights for each output. It draws no random numbers."""
    import torch

    weight = torch.tensor(np.atleast_2d(coef), device="cpu")
    place = {"device": device or torch.get_default_device(), "dtype": dtype}
    layer = torch.nn.utils.skip_init(torch.nn.Linear, weight.shape[1], len(weight), **place)
    with torch.no_grad():
        layer.weight.copy_(weight)
        layer.bias.copy_(torch.tensor(np.asarray(intercept), device="cpu").expand(len(weight)))
    return layer
