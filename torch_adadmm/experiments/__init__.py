"""The paper's two experiments, in its own scaling. The name of a file is the value of `experiment` that chooses it."""

from torch_adadmm.discovery import subclasses_by_module
from torch_adadmm.experiments.base import Experiment

EXPERIMENTS: dict[str, type[Experiment]] = subclasses_by_module(__name__, Experiment)

__all__ = ["EXPERIMENTS", "Experiment"]
