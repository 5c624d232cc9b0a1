"""What the matrices on compiled kernels share."""

from abc import abstractmethod
from typing import Any

import torch

from torch_adadmm.linalg.matrices.base import Matrix


class Compiled(Matrix):
    """On one core of a CPU. Every product is precise."""

    @property
    def precision(self) -> float:
        return torch.finfo(torch.float64).eps

    @abstractmethod
    def call(self, name: str, *arguments: Any) -> None:
        """Runs a kernel that takes this matrix first."""
