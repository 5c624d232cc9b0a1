"""The master of Algorithm 2. With τ = 1 it is the synchronous Algorithm 1."""

import math

import torch
from torch import Tensor

from torch_adadmm.admm.barrier import PartialBarrier
from torch_adadmm.admm.messages import Consensus, Update
from torch_adadmm.linalg.factor import apply
from torch_adadmm.penalties.base import Penalty, QuadraticSolver


class Master:
    """With P = ΣPᵢ, which is NρI in the paper, the proximal term is `damping`·P: damping = γ/(Nρ) gives γI."""

    def __init__(self, penalty: Penalty, barrier: PartialBarrier, start: Tensor, damping: float) -> None:
        self.penalty, self.barrier, self.damping = penalty, barrier, damping
        self.consensus = self.previous = start  # x₀
        self.arrived: set[int] = set()  # Aₖ
        workers = len(barrier.delays)
        self.locals, self.duals, self._weighted = start.new_zeros(3, workers, len(start))  # xᵢ, λᵢ and Pᵢxᵢ
        self.values = [0.0] * workers  # fᵢ(xᵢ)
        self.metric: Tensor = start.new_zeros(())  # P
        self._solve_quadratic: QuadraticSolver | None = None

    def receive(self, worker: int, update: Update) -> None:
        self.arrived.add(worker)
        self.locals[worker], self._weighted[worker], self.values[worker] = update.local, update.weighted, update.value
        if update.dual is not None:
            self.duals[worker] = update.dual
        if update.metric_change is not None:
            change = update.metric_change.cpu()
            self.metric = self.metric.add_(change) if self.metric.ndim else self.metric + change
            self._solve_quadratic = None

    def change_penalty(self, penalty: Penalty) -> None:
        self.penalty, self._solve_quadratic = penalty, None

    def is_open(self) -> bool:
        return self.barrier.is_open(self.arrived)

    def step(self) -> set[int]:
        """x₀ = argmin h(z) − z·Σλᵢ + ½Σ‖xᵢ − z‖²_Pᵢ + γ/2·‖z − x₀‖². Returns the workers that are to get it."""
        self.barrier.advance(self.arrived)
        linear = self._pull()
        if self.damping:
            linear += self.damping * apply(self.metric, self.consensus)
        self.previous, self.consensus = self.consensus, self._prox(linear)
        return self.release()

    def message_for(self, worker: int, check: Tensor | None = None) -> Consensus:
        return Consensus(self.consensus, check)

    def release(self) -> set[int]:
        arrived, self.arrived = self.arrived, set()
        return arrived

    def _pull(self) -> Tensor:
        return self._weighted.sum(0).add_(self.duals.sum(0))

    def _prox(self, linear: Tensor) -> Tensor:
        """argmin h(z) + ½(1 + damping)·zᵀPz − linear·z"""
        if self._solve_quadratic is None:
            damped = (1 + self.damping) * self.metric if self.damping else self.metric
            self._solve_quadratic = self.penalty.quadratic_solver(damped)
        return self._solve_quadratic(linear, self.consensus)

    def lagrangian(self) -> float:
        """Σfᵢ(xᵢ) + h(x₀) + Σλᵢ·(xᵢ − x₀) + ½Σ‖xᵢ − x₀‖²_Pᵢ"""
        z, away = self.consensus, self.locals - self.consensus
        coupling = (away * self.duals.add(self._weighted, alpha=0.5)).sum()
        coupling += 0.5 * z @ (apply(self.metric, z) - self._weighted.sum(0))
        return sum(self.values) + self.penalty.value(z) + float(coupling)

    def figures(self) -> dict[str, float]:
        return {
            "loss/lagrangian": self.lagrangian(),
            "residual/primal": float(torch.linalg.vector_norm(self.locals - self.consensus)),
            "residual/dual": float(torch.linalg.vector_norm(apply(self.metric, self.consensus - self.previous))),
            "async/max_delay": max(self.barrier.delays),
            **{f"loss/worker_{worker}": value for worker, value in enumerate(self.values)},
        }

    def distance(self, points: Tensor) -> float:
        """From the consensus in the norm of P: the root of the mean square, for points in rows."""
        away = points - self.consensus
        images = away @ self.metric if self.metric.ndim == 2 else away * self.metric
        return math.sqrt(max(0.0, float((away * images).sum())) / len(away))

    def magnitude(self) -> float:
        """The size of the workers' state, which grows without bound when a run diverges."""
        return float(torch.linalg.vector_norm(self._weighted) + torch.linalg.vector_norm(self.duals))
