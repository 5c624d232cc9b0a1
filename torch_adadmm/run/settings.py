"""What a user may choose, as plain values. Each group checks itself, and a message names the key to change."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal

from torch_adadmm.errors import InputError

Auto = Literal["auto"]


def check_number(key: str, value: Any, low: float, high: float = math.inf, *, above: bool = False) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and (value > low if above else value >= low) and value <= high):
        wanted = f"above {low:g}" if above else f"of at least {low:g}"
        limit = f" and at most {high:g}" if high < math.inf else ""
        raise InputError(f"{key} must be a number {wanted}{limit}, not {value!r}.")


def check_count(key: str, value: Any, low: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or value < low:
        raise InputError(f"{key} must be a whole number of at least {low}, not {value!r}.")


def check_choice(key: str, value: Any, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"{key} must be one of {', '.join(choices)}, not {value!r}.")


@dataclass(frozen=True)
class ProblemSettings:
    loss: str = "squared"  # a key of losses.LOSSES
    alpha: float | None = None  # None is 0.01 × the smallest alpha that zeroes an L1 model
    l1_ratio: float = 1.0
    fit_intercept: bool = True
    standardize: bool = False

    def __post_init__(self) -> None:
        if self.alpha is not None:
            check_number("problem.alpha", self.alpha, 0)
        check_number("problem.l1_ratio", self.l1_ratio, 0, 1)


@dataclass(frozen=True)
class AdmmSettings:
    rho: float | Auto = "auto"
    gamma: float = 0.0
    tau: int | Auto = "auto"
    min_arrivals: int | Auto = "auto"
    metric: str = "auto"
    tol: float = 1e-4
    max_iter: int = 100_000
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if self.rho != "auto":
            check_number("admm.rho", self.rho, 0, above=True)
        check_number("admm.gamma", self.gamma, 0)
        if self.tau != "auto":
            check_count("admm.tau", self.tau)
        if self.min_arrivals != "auto":
            check_count("admm.min_arrivals", self.min_arrivals)
        check_choice("admm.metric", self.metric, "auto", "identity", "diagonal", "curvature")
        check_number("admm.tol", self.tol, 0)
        check_count("admm.max_iter", self.max_iter)
        if self.time_limit is not None:
            check_number("admm.time_limit", self.time_limit, 0, above=True)


@dataclass(frozen=True)
class SolverSettings:
    name: str = "auto"
    tol: float = 0.3  # σ: a local solve's error, relative to its distance from the consensus
    max_steps: int = 50

    def __post_init__(self) -> None:
        check_choice("solver", self.name, "auto", "closed_form", "lbfgs")
        check_number("solver.tol", self.tol, 0)
        check_count("solver.max_steps", self.max_steps)


@dataclass(frozen=True)
class DelaySettings:
    seconds: tuple[float, ...] = (0.0,)  # one for all workers, or one each
    pause_probability: float = 0.0
    pause_seconds: float = 0.0

    def __post_init__(self) -> None:
        for seconds in self.seconds:
            check_number("delay.seconds", seconds, 0)
        check_number("delay.pause_probability", self.pause_probability, 0, 1)
        check_number("delay.pause_seconds", self.pause_seconds, 0)


@dataclass(frozen=True)
class Settings:
    workers: int
    problem: ProblemSettings = field(default_factory=ProblemSettings)
    admm: AdmmSettings = field(default_factory=AdmmSettings)
    solver: SolverSettings = field(default_factory=SolverSettings)
    delay: DelaySettings = field(default_factory=DelaySettings)
    transport: str = "processes"  # under torchrun, "processes" means its ranks
    backend: str = "gloo"
    device: str = "auto"
    dtype: str = "float64"
    worker_timeout: float = 300.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("workers", self.workers)
        check_choice("transport", self.transport, "processes", "threads", "simulated")
        check_choice("backend", self.backend, "gloo", "nccl")
        check_choice("device", self.device, "auto", "cpu", "cuda")
        check_choice("dtype", self.dtype, "float64", "float32")
        check_number("worker_timeout", self.worker_timeout, 0, above=True)
        check_count("seed", self.seed, 0)
        if self.backend == "nccl" and self.transport != "processes":
            raise InputError(f"backend=nccl needs transport=processes, not transport={self.transport}.")
        if self.admm.min_arrivals != "auto" and self.admm.min_arrivals > self.workers:
            raise InputError(f"admm.min_arrivals is {self.admm.min_arrivals}, but there are {self.workers} workers.")
        if len(self.delay.seconds) not in (1, self.workers):
            raise InputError(
                f"delay.seconds lists {len(self.delay.seconds)} values for {self.workers} workers. "
                "Give one for all, or one for each."
            )
