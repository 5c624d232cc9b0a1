from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.data import Rows
from torch_adadmm.penalties import Penalty
from torch_adadmm.penalties.elastic_net import ElasticNet


@dataclass(frozen=True)
class Experiment(ABC):
    """A problem that any process can generate from the seed."""

    features: int  # n
    seed: int

    loss: ClassVar[str]
    odds: ClassVar[tuple[float, ...]]  # of arriving, for equal shares of the workers

    @abstractmethod
    def rows(self, worker: int) -> Rows:
        """A worker's data, with the row weights that turn the loss into the paper's fᵢ."""

    @abstractmethod
    def start(self) -> Tensor: ...

    @abstractmethod
    def reference(self, workers: int, alpha: float) -> float:
        """The objective that accuracy is measured against. It is found without ADMM, so it also checks the run."""

    def penalty(self, alpha: float) -> Penalty:
        zeros = torch.zeros(self.features, dtype=torch.float64)
        return ElasticNet(zeros + alpha, zeros, has_dual=alpha > 0)

    def arrival_probabilities(self, workers: int) -> tuple[float, ...]:
        return tuple(self.odds[worker * len(self.odds) // workers] for worker in range(workers))

    def generator(self, worker: int | None = None) -> np.random.Generator:
        """A stream for each worker, and one for what they share."""
        return np.random.default_rng([self.seed, 0 if worker is None else worker + 1])
