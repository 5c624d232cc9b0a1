"""Losses of linear models, one a file."""

from torch_adadmm.losses.base import Loss, Targets
from torch_adadmm.losses.logistic import Logistic
from torch_adadmm.losses.squared import Squared

LOSSES: dict[str, type[Loss]] = {"squared": Squared, "logistic": Logistic}

__all__ = ["LOSSES", "Loss", "Targets"]
