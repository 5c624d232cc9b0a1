"""The penalty that the settings describe, in the solver's variables."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.penalties import PENALTIES, ModelPenalty, Terms
from torch_adadmm.run.settings import ProblemSettings

DEFAULT_ALPHA = 0.01  # of the smallest alpha that zeroes an L1 model


def make_penalty(
    columns: Scaling, problem: ProblemSettings, alpha: float, l1_ratio: float, intercept: bool, outputs: int = 1
) -> ModelPenalty:
    def listed(key: str, values: tuple[float, ...], default: float, last: float) -> Tensor:
        if len(values) not in (0, 1, width):
            raise InputError(f"problem.{key} lists {len(values)} values for {width} columns. Give one for each.")
        array = np.full(count + intercepts, last)
        array[:count].reshape(outputs, width)[:] = values or default
        return torch.from_numpy(array)

    width, bounds, groups = len(columns.scale), None, None
    intercepts, count = intercept * outputs, width * outputs
    weights = alpha * listed("penalty_factors", problem.penalty_factors, 1.0, 0.0)
    if problem.lower or problem.upper or problem.nonnegative:
        lower = listed("lower", problem.lower, -math.inf, -math.inf)
        upper = listed("upper", problem.upper, math.inf, math.inf)
        lower[:count].clamp_(min=0 if problem.nonnegative else -math.inf).div_(columns.units.repeat(outputs))
        upper[:count].div_(columns.units.repeat(outputs))
        if (lower > upper).any():
            column = int((lower > upper).nonzero()[0])
            raise InputError(f"No coefficient of column {column} fits its bounds. Raise problem.upper.")
        bounds = lower, upper
    if problem.groups:
        groups = listed("groups", problem.groups, 0.0, -1.0).unique(return_inverse=True)[1]
    terms = Terms(l1_ratio * weights, (1 - l1_ratio) * weights, intercepts, bounds, groups, outputs, alpha)
    kind = PENALTIES[problem.penalty]
    return kind.build(terms, *(getattr(problem, key) for key in kind.settings))


def alpha_max(columns: Scaling, problem: ProblemSettings, slope: Tensor, outputs: int = 1) -> float:
    """The smallest alpha at which an L1 penalty holds every penalised coefficient at 0 against this slope."""
    violation = make_penalty(columns, problem, 1.0, 1.0, False, outputs).kkt_violation(
        slope[: outputs * len(columns.scale)]
    )
    return float(violation.nan_to_num(posinf=0.0).max())
