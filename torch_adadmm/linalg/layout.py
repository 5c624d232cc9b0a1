"""The solver's one vector for a model with several outputs: each output's coefficients in turn, then the intercepts."""

import torch
from torch import Tensor


def flattened(stack: Tensor, intercept: bool) -> Tensor:
    """From a row for each output, which ends with its intercept if there is one."""
    return torch.cat([stack[:, :-1].flatten(), stack[:, -1]]) if intercept else stack.flatten()


def stacked(point: Tensor, outputs: int, intercept: bool) -> Tensor:
    if not intercept:
        return point.view(outputs, -1)
    return torch.cat([point[:-outputs].view(outputs, -1), point[-outputs:, None]], 1)
