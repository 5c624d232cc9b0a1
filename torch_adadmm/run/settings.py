"""What a user may choose, as plain values. Each group checks itself, and a message names the key to change."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal, TypeVar

from torch_adadmm.errors import InputError
from torch_adadmm.methods.admm.strategy import PAPER, TUNED, Strategy
from torch_adadmm.transport.base import check_device_name
from torch_adadmm.transport.environment import current_rank

T = TypeVar("T")
Auto = Literal["auto"]
Theory = Literal["theory"]

MOST_JITTER = 5.0  # one request in a thousand then takes five million times as long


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
    alpha: float | Literal["cv"] | None = None  # None is 0.01 × the smallest alpha that zeroes an L1 model
    l1_ratio: float = 1.0
    fit_intercept: bool = True
    standardize: bool = False
    split: str = "rows"
    penalty: str = "elastic_net"  # a key of penalties.PENALTIES
    penalty_factors: tuple[float, ...] = ()  # these four list one value for all columns, or one for each
    groups: tuple[int, ...] = ()
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()
    nonnegative: bool = False
    class_weight: tuple[float, ...] | Literal["balanced"] = ()  # in the order in which the labels sort
    folds: int = 5  # these five are for alpha="cv"
    cv_rule: str = "best"  # or "one_se": the largest alpha within a standard error of the best
    path_length: int = 50
    path_ratio: float = 1e-3  # the smallest alpha, over the smallest that zeroes an L1 model
    path_extend: bool = False  # go on to smaller alphas while the smallest is the best
    huber_delta: float = 1.0
    power: float = 1.5  # of the Tweedie family. The loss or the penalty that takes one of these five checks it.
    quantile: float = 0.5
    concavity: float | None = None  # MCP's γ or SCAD's a. None is the usual one.
    slope_weights: tuple[float, ...] = ()  # SLOPE's, from the largest coefficient down
    fusion: float = 1.0  # the fused lasso's weight on the differences, over alpha
    components: int = 1  # of sparse PCA
    beta: float = 3.0  # sparse PCA's ρ, over the Lipschitz constant L
    nonzeros: int | None = None  # in place of alpha: the most non-zero coefficients of each target
    init: str | None = None  # the folder of a run whose model is the start

    def __post_init__(self) -> None:
        if self.alpha not in (None, "cv"):
            check_number("problem.alpha", self.alpha, 0)
        check_number("problem.l1_ratio", self.l1_ratio, 0, 1)
        if self.nonzeros is not None:
            check_count("problem.nonzeros", self.nonzeros, 0)
            if self.alpha is not None:
                raise InputError("problem.nonzeros chooses alpha, so problem.alpha has no say. Leave one out.")
            if not self.l1_ratio:
                raise InputError("problem.nonzeros needs an L1 penalty to leave zeros. Raise problem.l1_ratio above 0.")
        check_choice("problem.split", self.split, "rows", "features")
        for factor in self.penalty_factors:
            check_number("problem.penalty_factors", factor, 0)
        for group in self.groups:
            check_count("problem.groups", group, 0)
        for key, bounds, wrong in (("lower", self.lower, math.inf), ("upper", self.upper, -math.inf)):
            if not all(isinstance(bound, Real) and bound != wrong and not math.isnan(bound) for bound in bounds):
                raise InputError(f"problem.{key} takes numbers, and {-wrong} for no bound, not {list(bounds)}.")
        if isinstance(self.class_weight, str) and self.class_weight != "balanced":
            raise InputError(f"problem.class_weight must be balanced or a list of numbers, not {self.class_weight!r}.")
        for weight in () if self.class_weight == "balanced" else self.class_weight:
            check_number("problem.class_weight", weight, 0)
        check_count("problem.folds", self.folds, 2)
        check_choice("problem.cv_rule", self.cv_rule, "best", "one_se")
        check_count("problem.path_length", self.path_length, 2)
        check_number("problem.path_ratio", self.path_ratio, 0, 1, above=True)
        check_number("problem.huber_delta", self.huber_delta, 0, above=True)
        for key in ("power", "quantile", "fusion"):
            if not isinstance(value := getattr(self, key), Real) or isinstance(value, bool):
                raise InputError(f"problem.{key} must be a number, not {value!r}.")
        check_count("problem.components", self.components)
        check_number("problem.beta", self.beta, 0, above=True)


@dataclass(frozen=True)
class AdmmSettings:
    rho: float | Auto | Theory = "auto"
    gamma: float | Theory = 0.0
    tau: int | Auto = "auto"
    min_arrivals: int | Auto = "auto"
    metric: str = "auto"
    tol: float = 1e-4
    max_iter: int = 100_000
    time_limit: float | None = None
    scheme: str = "worker_dual"

    def __post_init__(self) -> None:
        if self.rho not in ("auto", "theory"):
            check_number("admm.rho", self.rho, 0, above=True)
        if self.gamma != "theory":
            check_number("admm.gamma", self.gamma, 0)
        if self.tau != "auto":
            check_count("admm.tau", self.tau)
        if self.min_arrivals != "auto":
            check_count("admm.min_arrivals", self.min_arrivals)
        check_number("admm.tol", self.tol, 0)
        check_count("admm.max_iter", self.max_iter)
        if self.time_limit is not None:
            check_number("admm.time_limit", self.time_limit, 0, above=True)
        check_choice("admm.scheme", self.scheme, "worker_dual", "master_dual")
        if self.gamma == "theory" and self.rho == "auto":
            raise InputError("admm.gamma=theory is for the paper's algorithm. Set admm.rho to theory or a number.")
        if self.metric not in ("auto", "identity"):
            if "theory" in (self.rho, self.gamma):
                raise InputError("The theorems hold for admm.metric=identity only. Use that, or give numbers.")
            if self.scheme == "master_dual":
                raise InputError("admm.scheme=master_dual would need each worker's metric. Use admm.metric=identity.")


@dataclass(frozen=True)
class SolverSettings:
    name: str = "auto"
    tol: float = 0.15  # σ: a local solve's error, relative to its distance from the consensus
    max_steps: int = 50

    def __post_init__(self) -> None:
        check_choice("solver", self.name, "auto", "closed_form", "lbfgs")
        check_number("solver.tol", self.tol, 0)
        check_count("solver.max_steps", self.max_steps)


def of_worker(values: Sequence[T], worker: int) -> T:
    """In a list for the workers, the last value stands for the rest."""
    return values[min(worker, len(values) - 1)]


@dataclass(frozen=True)
class DelaySettings:
    """A model of a cluster. Each list has a value for each worker."""

    seconds: tuple[float, ...] = (0.0,)  # added to each update, as the pauses are
    pause_probability: float = 0.0
    pause_seconds: float = 0.0
    arrival_probabilities: tuple[float, ...] = ()  # for Algorithm 3 on the simulator
    latency: tuple[float, ...] = (0.0,)  # seconds a round trip. These four apply to every request.
    bandwidth: tuple[float | None, ...] = (None,)  # bytes a second, or no limit
    slowness: tuple[float, ...] = (1.0,)  # a factor on the computing time
    jitter: tuple[float, ...] = (0.0,)  # the σ of a lognormal factor
    pause_factor: float = 1.0  # any request is paused with `pause_probability`, and then takes this many times as long

    def __post_init__(self) -> None:
        for key in ("seconds", "latency", "bandwidth", "slowness", "jitter"):
            if not (values := getattr(self, key)):
                raise InputError(f"delay.{key} is an empty list. Give one value for all workers, or one for each.")
            for value in values:
                if not (key == "bandwidth" and value in (None, math.inf)):
                    most = MOST_JITTER if key == "jitter" else math.inf
                    check_number(f"delay.{key}", value, 0, most, above=key in ("bandwidth", "slowness"))
        check_number("delay.pause_probability", self.pause_probability, 0, 1)
        check_number("delay.pause_seconds", self.pause_seconds, 0)
        check_number("delay.pause_factor", self.pause_factor, 1)
        for probability in self.arrival_probabilities:
            check_number("delay.arrival_probabilities", probability, 0, 1, above=True)


@dataclass(frozen=True)
class Settings:
    workers: int
    problem: ProblemSettings = field(default_factory=ProblemSettings)
    admm: AdmmSettings = field(default_factory=AdmmSettings)
    solver: SolverSettings = field(default_factory=SolverSettings)
    delay: DelaySettings = field(default_factory=DelaySettings)
    transport: str = "processes"  # for the command under torchrun, its ranks; "torchrun" is for a user's script
    backend: str = "gloo"
    device: str = "auto"
    dtype: str = "float64"
    worker_timeout: float = 300.0
    seed: int = 0
    rank0_works: bool = False  # under torchrun, rank 0 holds rows too
    replicas: int = field(default=1, metadata={"group": "data"})  # the workers that hold each shard
    method: str = "auto"

    def __post_init__(self) -> None:
        check_count("workers", self.workers)
        check_choice("transport", self.transport, "processes", "threads", "simulated", "torchrun")
        check_choice("backend", self.backend, "gloo", "nccl")
        check_device_name(self.device)
        check_choice("dtype", self.dtype, "float64", "float32")
        check_number("worker_timeout", self.worker_timeout, 0, above=True)
        check_count("seed", self.seed, 0)
        if self.backend == "nccl" and self.transport not in ("processes", "torchrun"):
            raise InputError(f"backend=nccl needs transport=processes or torchrun, not transport={self.transport}.")
        check_count("data.replicas", self.replicas)
        if self.replicas > 1 and self.transport == "torchrun":
            raise InputError("data.replicas needs all the rows, and in a script a rank has only its own. Leave it out.")
        if self.replicas > self.workers:
            raise InputError(f"data.replicas={self.replicas} needs as many workers, and there are {self.workers}.")
        if self.replicas > 1 and self.delay.arrival_probabilities:
            raise InputError("delay.arrival_probabilities models one worker for each shard. Leave data.replicas out.")
        if self.admm.min_arrivals != "auto" and self.admm.min_arrivals > self.workers:
            raise InputError(f"admm.min_arrivals is {self.admm.min_arrivals}, but there are {self.workers} workers.")
        if self.delay.arrival_probabilities and self.transport != "simulated":
            raise InputError("delay.arrival_probabilities needs transport=simulated: real workers come when done.")
        if min(self.delay.slowness) < 1 and self.transport != "simulated":
            raise InputError("delay.slowness below 1 needs transport=simulated: a real worker cannot be made quicker.")
        check_choice("method", self.method, "auto", "admm", "newton")
        if self.method == "newton" and (key := self.asks_for_admm()):
            raise InputError(f"method=newton cannot honour {key}, which is for ADMM. Leave it out, or use method=admm.")

    def asks_for_admm(self) -> str | None:
        """A setting that Newton's method has no use for."""
        admm, solver, usual = self.admm, self.solver, SolverSettings()
        differing = {
            f"admm.rho={admm.rho}": admm.rho != "auto",
            f"admm.gamma={admm.gamma}": admm.gamma != 0,
            f"admm.metric={admm.metric}": admm.metric != "auto",
            f"admm.scheme={admm.scheme}": admm.scheme != "worker_dual",
            f"solver={solver.name}": solver.name != usual.name,
            f"solver.tol={solver.tol}": solver.tol != usual.tol,
            f"solver.max_steps={solver.max_steps}": solver.max_steps != usual.max_steps,
            "delay.arrival_probabilities": bool(self.delay.arrival_probabilities),
            "problem.split=features": self.problem.split == "features",
            "problem=sparse_pca": self.problem.loss == "variance",
        }
        return next((key for key, differs in differing.items() if differs), None)

    @cached_property
    def strategy(self) -> Strategy:
        """Any ρ but `auto` asks for the paper's algorithm. Another key that is set turns off what would override it."""
        admm = self.admm
        if admm.rho != "auto":
            return replace(PAPER, centred=admm.metric not in ("auto", "identity"))
        algorithm_2 = admm.scheme == "worker_dual"
        chosen = admm.metric, admm.min_arrivals, admm.gamma, self.delay.arrival_probabilities, self.solver
        untouched = algorithm_2 and chosen == ("auto", "auto", 0, (), SolverSettings()) and admm.tau in ("auto", 1)
        return replace(
            TUNED,
            newton=self.method == "newton" or (untouched and self.method == "auto"),
            dual_ascent=untouched and self.method != "newton",
            fitted_metric=algorithm_2,
            relaxation=TUNED.relaxation if algorithm_2 else 1.0,
            patient=admm.tau == admm.min_arrivals == "auto",
            working_set=algorithm_2 and admm.metric in ("auto", "curvature"),
            sampled_hessian=self.solver.name != "closed_form",
        )

    @property
    def iterates_powers(self) -> bool:
        """Whether sparse PCA runs the power method. Any key of ADMM's, β included, asks for ADMM."""
        return self.method == "auto" and self.strategy.newton and self.problem.beta == ProblemSettings.beta

    @property
    def first_rank(self) -> int:
        """That of worker 0. Without torchrun too, the master counts as rank 0."""
        return int(self.transport != "torchrun" and not (self.rank0_works and current_rank() is not None))

    @property
    def min_arrivals(self) -> int:
        """The paper's A."""
        if self.admm.min_arrivals != "auto":
            return self.admm.min_arrivals
        return max(1, math.ceil(self.strategy.quorum * self.workers))

    @property
    def tau(self) -> int:
        if self.admm.tau != "auto":
            return self.admm.tau
        rounds = self.strategy.rounds_of_delay
        return round(rounds * self.workers / self.min_arrivals) if rounds else 10
