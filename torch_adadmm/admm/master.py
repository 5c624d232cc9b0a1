"""The master of Algorithm 2."""

import torch
from torch import Tensor

from torch_adadmm.admm.barrier import PartialBarrier
from torch_adadmm.admm.messages import Update
from torch_adadmm.penalties.base import Penalty, QuadraticSolver
from torch_adadmm.solvers.factor import apply


class Master:
    """With P = ΣPᵢ, which is NρI in the paper, the proximal term is `damping`·P: damping = γ/(Nρ) gives γI."""

    def __init__(self, penalty: Penalty, barrier: PartialBarrier, start: Tensor, damping: float) -> None:
        self.penalty, self.barrier, self.damping = penalty, barrier, damping
        self.consensus = self.previous = start  # x₀
        self.arrived: set[int] = set()  # Aₖ
        workers = len(barrier.delays)
        self.locals, self.duals, self._weighted = start.new_zeros(3, workers, len(start))  # xᵢ, λᵢ and Pᵢxᵢ
        self.values = [0.0] * workers  # fᵢ(xᵢ)
        self._metric: Tensor = start.new_zeros(())
        self._solve_quadratic: QuadraticSolver | None = None

    def receive(self, worker: int, update: Update) -> None:
        self.arrived.add(worker)
        self.locals[worker], self.duals[worker], self._weighted[worker] = update.local, update.dual, update.weighted
        self.values[worker] = update.value
        if update.metric_change is not None:
            self._metric = self._metric + update.metric_change.cpu()
            self._solve_quadratic = None

    def is_open(self) -> bool:
        return self.barrier.is_open(self.arrived)

    def step(self) -> set[int]:
        """x₀ = argmin h(z) − z·Σλᵢ + ½Σ‖xᵢ − z‖²_Pᵢ + γ/2·‖z − x₀‖². Returns the workers that are to get it."""
        self.barrier.advance(self.arrived)
        linear = self._pull()
        if self.damping:
            linear += self.damping * apply(self._metric, self.consensus)
        self.previous, self.consensus = self.consensus, self._prox(linear)
        return self.release()

    def release(self) -> set[int]:
        arrived, self.arrived = self.arrived, set()
        return arrived

    def _pull(self) -> Tensor:
        return self._weighted.sum(0).add_(self.duals.sum(0))

    def _prox(self, linear: Tensor) -> Tensor:
        """argmin h(z) + ½(1 + damping)·zᵀPz − linear·z"""
        if self._metric.ndim < 2:
            step = 1 / ((1 + self.damping) * self._metric)
            return self.penalty.prox(step * linear, step)
        if self._solve_quadratic is None:
            self._solve_quadratic = self.penalty.quadratic_solver((1 + self.damping) * self._metric)
        return self._solve_quadratic(linear, self.consensus)

    def lagrangian(self) -> float:
        """Σfᵢ(xᵢ) + h(x₀) + Σλᵢ·(xᵢ − x₀) + ½Σ‖xᵢ − x₀‖²_Pᵢ"""
        z, away = self.consensus, self.locals - self.consensus
        coupling = (away * self.duals.add(self._weighted, alpha=0.5)).sum()
        coupling += 0.5 * z @ (apply(self._metric, z) - self._weighted.sum(0))
        return sum(self.values) + self.penalty.value(z) + float(coupling)

    def primal_residual(self) -> float:
        return float(torch.linalg.vector_norm(self.locals - self.consensus))

    def dual_residual(self) -> float:
        return float(torch.linalg.vector_norm(apply(self._metric, self.consensus - self.previous)))

    def magnitude(self) -> float:
        """The size of the workers' state, which grows without bound when a run diverges."""
        return float(torch.linalg.vector_norm(self._weighted) + torch.linalg.vector_norm(self.duals))
