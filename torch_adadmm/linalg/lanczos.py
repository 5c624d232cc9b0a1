from collections.abc import Callable

import torch
from torch import Tensor

MAX_STEPS = 80


def leading_eigenpair(
    product: Callable[[Tensor], Tensor], size: int, device: torch.device | None = None
) -> tuple[float, Tensor]:
    """The largest eigenvalue of a symmetric operator, rounded up by the error that remains, and its unit vector."""
    start = torch.randn(size, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
    basis, images = (start / start.norm())[None], start.new_zeros(0, size)
    while True:
        images = torch.cat([images, product(basis[-1])[None]])
        values, vectors = torch.linalg.eigh(basis @ images.T)
        vector = vectors[:, -1] @ basis
        residual = vectors[:, -1] @ images - values[-1] * vector
        error, least, most = torch.stack([residual.norm(), values[0], values[-1]]).tolist()
        if error <= 1e-7 * max(-least, most) or len(basis) == min(size, MAX_STEPS):
            return most + error, vector
        residual -= (basis @ residual) @ basis
        basis = torch.cat([basis, (residual / residual.norm())[None]])
