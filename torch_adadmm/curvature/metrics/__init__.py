"""Symmetric operators that take the place of the paper's ρI. The name of a file is a value of `admm.metric`."""

from torch_adadmm.curvature.metrics.base import Hessian, Metric
from torch_adadmm.discovery import subclasses_by_module

METRICS: dict[str, type[Metric]] = subclasses_by_module(__name__, Metric)

__all__ = ["METRICS", "Hessian", "Metric"]
