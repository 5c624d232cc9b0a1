"""Which of the visible GPUs this build of torch can compute on, with the driver that is installed."""

import os
import re
import threading
import warnings
from dataclasses import dataclass
from functools import cache

import torch

_LOOKING = threading.Lock()  # catch_warnings is not safe from several threads


@dataclass(frozen=True)
class Gpus:
    indices: tuple[int, ...] = ()  # as in torch.device("cuda", index)
    reason: str | None = None  # a clause on why a visible GPU is not among them


@cache
def usable_gpus() -> Gpus:
    """Starts the driver, which makes no context on any GPU. A process forked from this one can no longer use CUDA."""
    # Until the driver has started, this count is NVML's, which knows nothing of what the build needs.
    if not torch.cuda.device_count():
        return Gpus()
    with _LOOKING, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch warns at length of what `reason` says
        try:
            torch.cuda.init()
            return _with_kernels()
        except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
            return Gpus(reason=f"torch {torch.__version__} cannot start CUDA ({_first_sentence(error)})")


if hasattr(os, "register_at_fork"):  # a child looks anew, and then learns that it cannot start CUDA
    os.register_at_fork(after_in_child=usable_gpus.cache_clear)


def _with_kernels() -> Gpus:
    # ROCm names its architectures in another way, and torch does not check them either.
    targets = [] if torch.version.hip else torch.cuda.get_arch_list()
    usable, others = [], []
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        if not targets or any(_runs_on(target, gpu.major, gpu.minor) for target in targets):
            usable.append(index)
        else:
            others.append(f"GPU {index} ({gpu.name}, sm_{gpu.major}{gpu.minor})")
    reason = f"torch {torch.__version__} has no kernels for {' or '.join(others)}, only for {', '.join(targets)}"
    return Gpus(tuple(usable), reason if others else None)


def _runs_on(target: str, major: int, minor: int) -> bool:
    """Machine code (sm_80) runs on later GPUs of its major version, and PTX (compute_80) on all later ones.

    The suffix `a` confines either to one architecture, and `f` to one major version.
    """
    parts = re.fullmatch(r"(sm|compute)_(\d+)(\d)([af]?)", target)
    if parts is None:
        return True  # a form that we do not know must not cost the user a GPU
    built = int(parts[2]), int(parts[3])
    if parts[4] == "a":
        return built == (major, minor)
    return built <= (major, minor) and (built[0] == major or (parts[1] == "compute" and not parts[4]))


def _first_sentence(error: Exception) -> str:
    return re.split(r"\.\s|\n", str(error).strip())[0].rstrip(".")
