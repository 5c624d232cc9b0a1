"""The ρ and γ that the paper's theorems ask for, with S = N."""

import math

STRICTLY = 1 + 1e-6


def theorem_1_rho(lipschitz: float) -> float:
    """For any fᵢ whose gradients have this Lipschitz constant L."""
    return STRICTLY * _root(1 + lipschitz + lipschitz**2, lipschitz)


def corollary_1_rho(lipschitz: float) -> float:
    """For convex fᵢ."""
    return _root(1 + lipschitz**2, lipschitz)


def theorem_1_gamma(rho: float, tau: int, workers: int) -> float:
    return STRICTLY * max(0.0, (workers * (1 + rho**2) * (tau - 1) ** 2 - workers * rho) / 2)


def theorem_2_rho(modulus: float, tau: int) -> float:
    """For Algorithm 4 with γ = 0, where every fᵢ is strongly convex with this modulus σ²."""
    return modulus / ((5 * tau - 3) * max(2 * tau, 3 * (tau - 1)))


def _root(base: float, lipschitz: float) -> float:
    return (base + math.sqrt(base**2 + 8 * lipschitz**2)) / 2
