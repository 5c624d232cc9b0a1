from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.linalg.layout import flattened
from torch_adadmm.objectives.anchors import SoftmaxAnchors
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.problems.linear.absent import among_all, present_classes
from torch_adadmm.problems.linear.linear import LinearProblem
from torch_adadmm.run.requests import Pose


class SoftmaxProblem(LinearProblem):
    """Logistic regression on more than two classes, with one output for each."""

    def _pose(self, moments: Moments, request: Callable[..., Pose]) -> None:
        if self._settings.admm.rho == "theory":
            raise InputError("admm.rho=theory has no Lipschitz constant for more than two classes. Give it a number.")
        self._classes = len(moments.class_weights)
        self._fitted = present_classes(moments) if self._intercept else tuple(range(self._classes))
        shares = torch.tensor([moments.class_weights[k] for k in self._fitted], dtype=torch.float64) / moments.weight
        self.outputs, columns = len(shares), self.columns
        # Without an intercept one class may have all the weight, and the probabilities start out equal.
        curvature = float((shares * (1 - shares)).mean()) or (1 - 1 / self.outputs) / self.outputs
        typical = columns.typical_curvature(curvature, self._intercept)
        self._typical = flattened(typical.expand(self.outputs, -1), self._intercept)
        self._start = torch.zeros_like(self._typical)
        constants = shares.log() - shares.log().mean() if self._intercept else torch.zeros_like(shares)
        (self._null,) = self._pose_at(request(curvature, tuple(constants.tolist()), classes=self._fitted))
        if self._intercept:
            self._start[-self.outputs :] = constants
            self._anchors = SoftmaxAnchors(self._null, shares, (moments.mean - columns.center) * columns.scale)

    def model(self, point: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Only the differences between intercepts matter, so they are made to sum to 0."""
        coef, intercept = super().model(point)
        return among_all((coef, intercept - intercept.mean()), self._fitted, self._classes)
