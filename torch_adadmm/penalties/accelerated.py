"""argmin h(z) + ½zᵀQz − c·z from the prox of h alone: FISTA, restarted whenever its momentum points uphill."""

from collections.abc import Callable

import torch
from torch import Tensor

MAX_STEPS = 3000
TOLERANCE = 1e-7  # of the distance moved; the master's next update starts from here and goes on

Prox = Callable[[Tensor, Tensor], Tensor]


def accelerated_descent(
    operator: Tensor, prox_diagonal: Callable[[Tensor], Tensor]
) -> Callable[[Prox, Tensor, Tensor], Tensor]:
    if operator.ndim == 2:
        scale = prox_diagonal(operator.diagonal()).expand(len(operator)).rsqrt()
        step = (
            prox_diagonal(operator.diagonal()).reciprocal()
            / torch.linalg.eigvalsh(operator * scale * scale[:, None])[-1]
        )
    else:
        step = prox_diagonal(operator).reciprocal()

    def solve(prox: Prox, linear: Tensor, start: Tensor) -> Tensor:
        z, ahead, streak = start, start, 0
        for _ in range(MAX_STEPS):
            slope = (operator @ ahead if operator.ndim == 2 else operator * ahead) - linear
            previous, z = z, prox(ahead - step * slope, step)
            descent, moved = (z - ahead) / step, z - start
            if descent @ (z - ahead) <= TOLERANCE**2 * (moved @ (moved / step)) + 1e-31 * (z @ (z / step)):
                break
            streak = streak + 1 if descent @ (z - previous) > 0 else 0
            ahead = z.add(z - previous, alpha=streak / (streak + 3))
        return z

    return solve
