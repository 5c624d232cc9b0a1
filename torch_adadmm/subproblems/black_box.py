"""The second-order model of a user's Σfᵢ at a point, and the proximal Newton step that minimises it with h."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_adadmm.penalties.custom import CustomPenalty

MAX_MATRIX = 200  # a Hessian costs a gradient for each variable
MAX_CG = 1000
ROUNDS, FISTA_STEPS = 30, 30  # of one proximal Newton step, and in each of its rounds


class QuadraticModel:
    """`products` multiplies each row of a matrix by the Hessian H, with rounding `eps`."""

    def __init__(self, products: Callable[[Tensor], Tensor], x: Tensor, h: CustomPenalty, eps: float) -> None:
        self._products, self._x, self._h, self._eps = products, x, h, eps
        self._flat = eps if h.proximal is None else eps**0.5  # the curvature assumed where none can be measured
        self._matrix = products(torch.eye(len(x)).to(x)) if len(x) <= MAX_MATRIX else None
        self._roots: dict[bytes, tuple[Tensor, bool]] = {}
        self.resolved = True  # whether the last solve could tell weak curvature from none
        diagonal = self._equilibrate() if self._matrix is None else self._matrix.diagonal().abs()
        self.diagonal = diagonal.where(diagonal > 0, float(diagonal.max()) or eps**2 / (1 + float(x @ x)))

    def step(self, slope: Tensor, enough: float) -> tuple[Tensor, Tensor, float]:
        """The model's minimiser z, a subgradient of h there, and the decrease. Gains far below `enough` are left.

        The decrease is inf if negative curvature leaves the model without a minimiser near x.
        """
        x, h = self._x, self._h
        if h.proximal is None:
            move = self._solve(slope, torch.ones_like(x, dtype=torch.bool))
            return x - move, 0 * x, float(slope @ move) / 2
        step = h.steps_for(self.diagonal, x)
        probe = self._noise(1)[0]
        for _ in range(10):  # the power method
            probe = step.sqrt() * self._times(step.sqrt() * probe / (probe.norm() or 1.0))
        step, z = step / max(1.2 * float(probe.norm()), 1.0), x
        for _ in range(ROUNDS):  # FISTA finds the coordinates that h holds fast, and Newton's method moves the others
            ahead = z
            for k in range(FISTA_STEPS):
                v = ahead - step * (slope + self._times(ahead - x))
                previous, z = z, h.prox(v, step)
                if ((z - ahead).abs() <= self._eps * z.abs()).all():
                    break
                ahead = z + k / (k + 3) * (z - previous)
            subgradient, image = (v - z) / step, self._times(z - x)
            if not (image @ (z - x) >= 0 or (z - x).norm() <= x.norm()):
                return x, 0 * x, math.inf
            residual = slope + image + subgradient
            move = self._solve(residual, h.prox(v + 1e-3 * (v - z + 1e4 * self._eps * v), step).ne(z) | v.eq(z))
            # h(x) ≥ h(z) + subgradient·(x − z), so no value of h is needed.
            gain, rest = abs(float((residual - image / 2) @ (x - z))), float(residual @ move) / 2
            found = z, subgradient, gain + rest
            if rest <= 0.01 * max(gain, enough):
                break
            for halvings in range(20):
                v = z - move * 0.5**halvings + step * subgradient
                trial = h.prox(v, step)
                if (slope + image + self._times(trial - z) / 2 + (v - trial) / step) @ (trial - z) < 0:
                    z = trial
                    break
        return found

    def _times(self, v: Tensor) -> Tensor:
        return self._products(v[None])[0] if self._matrix is None else v @ self._matrix

    def _noise(self, rows: int, seed: int = 0) -> Tensor:
        return torch.randn(rows, len(self._x), generator=torch.Generator().manual_seed(seed)).to(self._x)

    def _equilibrate(self) -> Tensor:
        """In place of the diagonal: D such that the rows of D^-½·H·D^-½ have about unit length."""
        diagonal = torch.ones_like(self._x)
        for seed in range(6):
            scale = diagonal.where(diagonal > 0, 1.0).rsqrt()
            diagonal = (self._products(self._noise(4, seed).sign() * scale) / scale).square().mean(0).sqrt()
        return diagonal

    def _solve(self, slope: Tensor, free: Tensor) -> Tensor:
        """|H|⁻¹·slope on the free coordinates."""
        if self._matrix is None or not free.any():
            return self._conjugate_gradients(slope * free, free)
        if (key := free.numpy().tobytes()) not in self._roots:
            self._roots = {key: self._inverse_root(self._matrix, free)}
        root, self.resolved = self._roots[key]
        return root @ slope @ root

    def _inverse_root(self, matrix: Tensor, free: Tensor) -> tuple[Tensor, bool]:
        basis = self.diagonal.rsqrt().diag()[free]
        values, vectors = torch.linalg.eigh(basis @ matrix @ basis.T)
        basis, values = vectors.T @ basis, values.abs()
        null = (10 * self._eps) ** 2 * float(values.max())
        # Rounding in the matrix hides eigenvalues below eps. Products along their own directions show them to eps².
        for level in (1e3 * self._eps, 1e3 * self._eps**1.5):
            if (weak := values < level * values.max()).any():
                finer, vectors = torch.linalg.eigh(basis[weak] @ self._products(basis[weak]).T)
                basis[weak], values[weak] = vectors.T @ basis[weak], finer.abs()
        # A singular Hessian has a gap above its zeros. A spectrum that fades into rounding may go on below it.
        zero = values <= null
        fades = bool(zero.any() and (values[~zero] < 1e3 * null).any())
        return basis * values.where(~zero, self._flat).rsqrt()[:, None], not fades

    def _conjugate_gradients(self, slope: Tensor, free: Tensor) -> Tensor:
        move, residual, direction = 0 * slope, slope, slope / self.diagonal
        size = first = float(slope @ direction)
        for _ in range(MAX_CG):
            if size <= max(1e-12, 100 * self._eps**2, self._flat) * first:
                break
            image = free * self._times(direction) + self._flat * self.diagonal * direction
            curvature = float(direction @ image)
            if curvature <= 0:
                return move if move.any() else direction
            move, residual = move + size / curvature * direction, residual - size / curvature * image
            before, size = size, float(residual @ (residual / self.diagonal))
            direction = residual / self.diagonal + size / before * direction
        return move
