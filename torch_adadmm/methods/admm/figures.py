"""Measures of the master's state."""

import math

from torch import Tensor
from torch.linalg import vector_norm

from torch_adadmm.methods.admm.algorithm_4 import DualMaster
from torch_adadmm.methods.admm.master import Master


def lagrangian(master: Master) -> float:
    """Σfᵢ(xᵢ) + h(x₀) + Σλᵢ·(xᵢ − x₀) + ½Σ‖xᵢ − x₀‖²_Pᵢ"""
    z, away = master.consensus, master.locals - master.consensus
    coupling = (away * master.duals.add(master.weighted, alpha=0.5)).sum()
    coupling += 0.5 * z @ (master.metric.times(z) - master.weighted.sum(0))
    return sum(master.values) + master.penalty.value(z) + float(coupling)


def figures(master: Master) -> dict[str, float]:
    """By TensorBoard tag."""
    found = {
        "loss/lagrangian": lagrangian(master),
        "residual/primal": float(vector_norm(master.locals - master.consensus)),
        "residual/dual": float(vector_norm(master.metric.times(master.consensus - master.previous))),
        "async/max_delay": max(master.barrier.delays),
        **{f"loss/worker_{worker}": value for worker, value in enumerate(master.values)},
    }
    if isinstance(master, DualMaster):
        found["residual/averages"] = float(vector_norm(master.mean_locals - master.mean_consensus, dim=1).sum())
    return found


def distance(master: Master, points: Tensor) -> float:
    """From the consensus in the norm of P: the root of the mean square, for points in rows."""
    away = points - master.consensus
    return math.sqrt(max(0.0, float((away * master.metric.times(away)).sum())) / len(away))


def magnitude(master: Master) -> float:
    """The size of the workers' state, which grows without bound when a run diverges."""
    return float(vector_norm(master.weighted) + vector_norm(master.duals))
