"""The parts of scripts/gpu-check that touch torch. Each runs in its own process, and prints its answer as JSON."""

import json
import platform
import sys
import time
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from scripts.gpu_check_baseline import probe
from scripts.gpu_check_needs import is_installed
from scripts.gpu_check_steps import ANSWER
from torch_adadmm import LogisticRegression
from torch_adadmm.linalg import kernels
from torch_adadmm.transport.gpus import usable_gpus

ENTRIES_A_SPARSE_ROW = 30
C = 0.1


def machine() -> dict[str, Any]:
    gpus = usable_gpus()
    packages = ("torch-adadmm", "torch", "numpy", "scipy", "scikit-learn", "hydra-core")
    facts = {
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "packages": ", ".join(f"{name} {version(name)}" for name in packages if is_installed(name)),
        "CPU": f"{torch.get_num_threads()} threads, {'with' if kernels.LIBRARY else 'without'} compiled kernels",
        "built for": f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda or 'none'}",
    }
    if gpus.indices and torch.distributed.is_nccl_available():
        facts["NCCL"] = ".".join(map(str, torch.cuda.nccl.version()))
    for index in gpus.indices:
        gpu = torch.cuda.get_device_properties(index)
        facts[f"GPU {index}"] = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    reason = gpus.reason if torch.backends.cuda.is_built() else f"torch {torch.__version__} is built without CUDA"
    return {"facts": facts, "gpus": len(gpus.indices), "reason": reason}


def problem(kind: str, rows: int) -> tuple[Any, np.ndarray]:
    rng = np.random.default_rng(0)
    x: Any
    if kind == "dense":
        x = rng.standard_normal((rows, max(5, rows // 200)))
    else:
        columns, entries = rows // 2, rows * ENTRIES_A_SPARSE_ROW
        places = np.arange(entries, dtype=np.int32) // ENTRIES_A_SPARSE_ROW, rng.integers(columns, size=entries)
        x = sparse.csr_matrix((rng.standard_normal(entries), places), shape=(rows, columns))
    scores = x @ rng.standard_normal(x.shape[1])
    return x, np.where(2 * scores / scores.std() + rng.logistic(size=rows) > 0, 1, -1)


def fits(kind: str, dtype: str, device: str, rows: int) -> dict[str, Any]:
    x, y = problem(kind, rows)
    cpu, other = (_fit(x.astype(dtype), y, each) for each in ("cpu", device))
    held = sum(map(torch.cuda.max_memory_allocated, usable_gpus().indices)) if device == "cuda" else 0
    return {"shape": x.shape, "cpu": cpu, "device": other, "device_bytes": held}


def _fit(x: Any, y: np.ndarray, device: str) -> dict[str, float]:
    for _ in range(2):  # the first loads libraries and makes the GPU's context
        start = time.perf_counter()
        model = LogisticRegression(C=C, device=device, workers=1 if device == "cuda" else "auto").fit(x, y)
        seconds = time.perf_counter() - start
    w = np.asarray(model.coef_, dtype=np.float64).ravel()
    loss = np.logaddexp(0, -y * (x @ w + float(model.intercept_[0]))).mean()
    return {"seconds": seconds, "objective": float(loss + w @ w / (2 * C * len(y)))}


def answer(words: Sequence[str]) -> dict[str, Any]:
    match words:
        case ["machine"]:
            return machine()
        case ["fits", kind, dtype, device, rows]:
            return fits(kind, dtype, device, int(rows))
        case ["probe", device, rows]:
            return probe(device, int(rows))
        case ["write", path, rows]:
            dump_svmlight_file(*problem("sparse", int(rows)), path, zero_based=False)
            return {}
    raise SystemExit("This is a part of scripts/gpu-check. Run that.")


if __name__ == "__main__":
    print(f"\n{ANSWER}{json.dumps(answer(sys.argv[1:]))}")
