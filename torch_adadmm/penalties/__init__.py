"""The master's term h, one kind a file."""

from torch_adadmm.discovery import subclasses_by_module
from torch_adadmm.penalties.base import ModelPenalty, Penalty, Terms

PENALTIES: dict[str, type[ModelPenalty]] = subclasses_by_module(__name__, ModelPenalty)

__all__ = ["PENALTIES", "ModelPenalty", "Penalty", "Terms"]
