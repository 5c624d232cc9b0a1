from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.objectives.base import Deferred, LocalObjective, Plane

PROBES = 4
CONCAVE_MARGIN = 3.0  # ADMM is stable along a concave direction only where the metric is over twice its curvature


def is_traced(value: object) -> bool:
    """Whether it is one number that autograd can differentiate."""
    return isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad


class AutogradObjective(LocalObjective):
    """A user's function. Its curvature comes from differences of gradients, so one derivative is all that it needs."""

    def __init__(self, function: Callable[[Any], Tensor], start: Tensor) -> None:
        self._function, self._start = function, start
        self._graph: tuple[Tensor, Tensor, Sequence[Tensor]] | None = None  # a point, the gradient there, its leaves
        self.size, self.device, self.precision = start.numel(), start.device, torch.finfo(start.dtype).eps
        x = start.double().flatten()
        value, gradient = self.evaluate(x)
        if not (value + gradient.sum()).isfinite():
            raise InputError("A function or its gradient is not finite at the start. Start elsewhere.")
        # A function that is flat at the start has no curvature to go by, so the size of its gradient stands in.
        scale = max(self._mean_curvature(x, gradient), 0.01 * float(gradient.norm() / (1 + x.norm()))) or 1.0
        self._typical = torch.full_like(x, scale)
        self._remembered: Tensor | None = None

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            self._graph = None
            value, leaves = self._trace(x)
            gradient = self._derivative(value, leaves) if is_traced(value) else None
        if gradient is None:
            raise InputError("Each function must return one number, computed from its argument by torch.")
        return value.detach().reshape(()).to(x), gradient.to(x)

    def _trace(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """What the function returns at x, and the leaves of its graph, which hold x's entries in turn."""
        point = x.to(self._start.dtype, copy=True).view(self._start.shape).requires_grad_()
        return self._function(point), [point]

    def _derivative(self, output: Tensor, leaves: Sequence[Tensor], **options: Any) -> Tensor | None:
        """As one vector. None if the output depends on no leaf."""
        parts = torch.autograd.grad(output, leaves, allow_unused=True, **options)
        if all(part is None for part in parts):
            return None
        dense = (
            torch.zeros_like(leaf) if part is None else part.to_dense()
            for leaf, part in zip(leaves, parts, strict=True)
        )
        return torch.cat([part.flatten().to(self.device) for part in dense])

    def curvature(self, x: Tensor, memory: float) -> Deferred:
        return Deferred(partial(self._curvature, x, memory, False), partial(self._curvature, x, memory, True))

    def _curvature(self, x: Tensor, memory: float, full: bool) -> Tensor:
        gradient = self.evaluate(x)[1]
        if full:
            rows = torch.stack([self._product(x, gradient, unit) for unit in torch.eye(self.size).to(x)])
            values, vectors = torch.linalg.eigh((rows + rows.T) / 2)
            fresh = (vectors * values.maximum(-CONCAVE_MARGIN * values)) @ vectors.T
            first = self._typical.diag()
        else:
            fresh, first = torch.full_like(x, self._mean_curvature(x, gradient)), self._typical
        self._remembered = fresh + memory * (first if self._remembered is None else self._remembered)
        return self._remembered

    def typical_curvature(self) -> Tensor:
        return self._typical

    def evidence(self, x: Tensor) -> Plane:
        value, gradient = self.evaluate(x)
        return Plane(float(value), float(value - gradient @ x), gradient)

    def products(self, x: Tensor, directions: Tensor) -> Tensor:
        """Rows times the Hessian: by autograd, or by central differences if the function has only one derivative."""
        sizes = directions.abs().amax(1, keepdim=True).clamp(min=1e-300)  # they must fit the function's type
        units = directions / sizes
        with suppress(RuntimeError), torch.enable_grad():
            if (exact := self._exact_products(x, units)) is not None and exact.isfinite().all():
                return sizes * exact
        reach = x.abs().where(x != 0, float(x.abs().max()) or 1.0)
        lengths = self.precision ** (1 / 3) * (units.abs() @ reach / units.square().sum(1).clamp(min=1))[:, None]
        rows = [self.evaluate(x + move)[1] - self.evaluate(x - move)[1] for move in lengths * units]
        return (sizes * torch.stack(rows) / (2 * lengths)).nan_to_num_(0.0, 0.0, 0.0)

    def _exact_products(self, x: Tensor, units: Tensor) -> Tensor | None:
        if self._graph is None or not self._graph[0].equal(x):  # a Newton step asks many times at one point
            self._graph = None
            value, leaves = self._trace(x)
            if (gradient := self._derivative(value, leaves, create_graph=True)) is None:
                return None
            self._graph = x.clone(), gradient, leaves
        _, slope, leaves = self._graph
        rows = [self._derivative(slope, leaves, grad_outputs=unit.to(slope), retain_graph=True) for unit in units]
        found = [row for row in rows if row is not None]
        return torch.stack(found).to(x) if found else None

    def _product(self, x: Tensor, gradient: Tensor, unit: Tensor) -> Tensor:
        length = self.precision**0.5 * (1 + unit.abs() @ x.abs())
        return ((self.evaluate(x + length * unit)[1] - gradient) / length).nan_to_num_(0.0, 0.0, 0.0)

    def _mean_curvature(self, x: Tensor, gradient: Tensor) -> float:
        """The root mean square of the Hessian's eigenvalues."""
        probes = torch.randn(PROBES, self.size, generator=torch.Generator().manual_seed(0)).to(x)
        products = torch.stack([self._product(x, gradient, probe / probe.norm()) for probe in probes])
        return float(products.square().sum().div(PROBES).sqrt())
