"""The master of Algorithm 2. Read the metric P = ΣPᵢ as the paper's NρI. With τ = 1 it is Algorithm 1."""

from torch import Tensor

from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.methods.admm.messages import Consensus, Update
from torch_adadmm.methods.barrier import PartialBarrier
from torch_adadmm.penalties.base import Penalty
from torch_adadmm.subproblems.base import QuadraticSolver
from torch_adadmm.subproblems.choice import solver_for


class Master:
    def __init__(self, penalty: Penalty, barrier: PartialBarrier, start: Tensor, damping: float) -> None:
        """The proximal term is `damping`·P, so damping = γ/(Nρ) gives the paper's γI."""
        self.penalty, self.barrier, self.damping = penalty, barrier, damping
        self.consensus = self.previous = start  # x₀
        self.arrived: set[int] = set()  # Aₖ
        workers = len(barrier.delays)
        self.locals, self.duals, self.weighted = start.new_zeros(3, workers, len(start))  # xᵢ, λᵢ and Pᵢxᵢ
        self.values = [0.0] * workers  # fᵢ(xᵢ)
        self._metric: Metric | None = None
        self._minimizer: QuadraticSolver | None = None

    @property
    def metric(self) -> Metric:
        assert self._metric is not None
        return self._metric

    def receive(self, worker: int, update: Update) -> None:
        """Take xᵢ and λᵢ from a worker that has arrived. The others' stay as they were."""
        self.arrived.add(worker)
        self.weighted[worker], self.values[worker] = update.weighted, update.value
        if update.local is not None:
            self.locals[worker] = update.local
        if update.dual is not None:
            self.duals[worker] = update.dual
        if update.metric is not None:
            self._metric, self._minimizer = update.metric.summed(self._metric, worker), None

    def is_open(self) -> bool:
        """Wait until |Aₖ| ≥ A, and dᵢ < τ − 1 for every worker that has not arrived."""
        return self.barrier.is_open(self.arrived)

    def step(self) -> set[int]:
        """Count the delays, update x₀, and return the workers that are to get it: those that arrived."""
        self.barrier.advance(self.arrived)
        # x₀ = argmin h(z) − z·Σλᵢ + ρ/2·Σ‖xᵢ − z‖² + γ/2·‖z − x₀‖², which is h(z) + ½(1 + damping)·zᵀPz − linear·z
        linear = self.pull()
        if self.damping:
            linear += self.damping * self.metric.times(self.consensus)
        if self._minimizer is None:
            damped = self.metric.adjusted(1 + self.damping) if self.damping else self.metric
            self._minimizer = solver_for(self.penalty, damped)
        self.previous, self.consensus = self.consensus, self._minimizer(linear, self.consensus)
        return self.release()

    def pull(self) -> Tensor:
        """Σ(ρxᵢ + λᵢ)"""
        return self.weighted.sum(0).add_(self.duals.sum(0))

    def release(self) -> set[int]:
        arrived, self.arrived = self.arrived, set()
        return arrived

    def message_for(self, worker: int) -> Consensus:
        return Consensus(self.consensus)

    def change_penalty(self, penalty: Penalty) -> None:
        self.penalty, self._minimizer = penalty, None
