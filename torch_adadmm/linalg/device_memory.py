"""What must be known of a device in order to live within its memory."""

import math
from typing import Any

import numpy as np
import torch


def free_bytes(device: torch.device) -> float:
    """With what torch's allocator holds unused, and within the share that the user has allowed this process."""
    if device.type == "cpu" or not torch.cuda.is_available():
        return math.inf
    (free, total), used = torch.cuda.mem_get_info(device), torch.cuda.memory_allocated(device)
    allowed = total * torch.cuda.get_per_process_memory_fraction(device)
    return min(free + torch.cuda.memory_reserved(device), allowed) - used


def side_stream(device: torch.device) -> Any:
    """For copies beside the work, or None where there are no streams."""
    return torch.cuda.Stream(device) if torch.cuda.is_available() else None


def zeros(shape: tuple[int, ...], device: torch.device) -> torch.Tensor:
    """In float64. On the host they come from numpy, whose huge pages are several times as quick to fault in."""
    if device.type == "cpu":
        return torch.from_numpy(np.zeros(shape))
    return torch.zeros(shape, dtype=torch.float64, device=device)
