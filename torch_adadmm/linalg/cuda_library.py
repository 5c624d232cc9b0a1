"""Loads CUDA's linear algebra before several threads can ask for it at once.

torch loads it within the first factorisation on any GPU. A second thread that starts one meanwhile fails with "lazy
wrapper should be called at most once" (`loadLazyTorchLinalgLibrary`, in ATen/native/cuda/LinearAlgebraStubs.cpp).
"""

from threading import Lock

import torch

LOADING = Lock()


def load_linalg(device: torch.device) -> None:
    """A worker calls it before its first factorisation. Whichever comes first loads the library for all."""
    if device.type == "cuda":
        with LOADING:
            torch.linalg.cholesky_ex(torch.eye(2, device=device))
