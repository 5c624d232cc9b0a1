"""Seeded problems that are small and hard. Each draws a few of the traits that defeat solvers."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.special import expit

LOSSES = ("squared", "squared", "huber", "poisson", "logistic", "logistic", "softmax", "squared_hinge", "hinge")
PENALTIES = ("l1", "ridge", "elastic_net", "factors", "bounds", "nonnegative", "group_lasso")
MORE_LOSSES = ("gamma", "tweedie", "quantile", "binomial")
MORE_PENALTIES = ("mcp", "scad", "slope", "fused_lasso")
LOG_LINK = ("poisson", "gamma", "tweedie")
COLUMN_TRAITS = ("scales", "offsets", "outliers", "sentinel", "near_duplicates", "duplicates", "one_hot", "polynomial")
ROW_TRAITS = ("sorted", "weights")
CLASS_TRAITS = ("separable", "rare_class")
TARGET_TRAITS = ("target_scale", "target_decades", "target_offset")


@dataclass(frozen=True)
class Problem:
    x: np.ndarray  # (rows, columns), float64; with dtype float32, every number of the data is exact in float32
    y: np.ndarray  # a classifier's count its classes from 0
    loss: str
    alpha: float
    l1_ratio: float = 1.0
    penalty: str = "elastic_net"  # one of PENALTIES or MORE_PENALTIES
    classes: int = 0
    weights: np.ndarray | None = None
    factors: tuple[float, ...] = ()  # these four are empty, or have a value for each column
    groups: tuple[int, ...] = ()
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()
    huber_delta: float = 1.0
    intercept: bool = True
    standardize: bool = False
    dtype: str = "float64"
    sparse: bool = False
    workers: int = 1
    tol: float = 1e-4
    traits: tuple[str, ...] = ()
    offsets: np.ndarray | None = None
    power: float = 1.5
    quantile: float = 0.5
    concavity: float | None = None
    slope_weights: tuple[float, ...] = ()  # they fall by equal steps
    fusion: float = 1.0
    cluster: str = "even"  # a key of the judge's CLUSTERS


def make(seed: int) -> Problem:
    """One of LOSSES with one of PENALTIES."""
    rng = np.random.default_rng(seed)
    return _draw(rng, str(rng.choice(LOSSES)), str(rng.choice(PENALTIES)))


def make_variant(seed: int) -> Problem:
    """It has one of MORE_LOSSES, one of MORE_PENALTIES or an offset, and often several."""
    rng = np.random.default_rng([seed, 1])
    while not (wanted := rng.random(3) < (0.5, 0.4, 0.25)).any():
        pass
    loss = str(
        rng.choice(MORE_LOSSES if wanted[0] else [each for each in LOSSES if each != "softmax" or not wanted[2]])
    )
    problem = _draw(rng, loss, str(rng.choice(MORE_PENALTIES if wanted[1] else PENALTIES)))
    if problem.penalty == "slope" and problem.classes > 2:  # the reference has a term for each pair of coefficients
        problem = replace(problem, x=problem.x[:, :6])
    unit = 1.0 if problem.classes or loss in (*LOG_LINK, "binomial") else problem.y.std()
    offsets = unit * (10 ** rng.uniform(-1, 0.5) * rng.normal(size=len(problem.y)) + rng.uniform(-5, 5))
    problem = replace(
        problem,
        offsets=offsets if wanted[2] else None,
        traits=problem.traits + ("row_offsets",) * bool(wanted[2]),
        power=float(rng.choice([1.5, rng.uniform(1.01, 1.99)])),
        quantile=float(rng.choice([0.5, 0.9, rng.uniform(0.01, 0.99)])),
        concavity=1 + (problem.penalty == "scad") + float(rng.choice([2, 10 ** rng.uniform(-1, 2)])),
        slope_weights=tuple(np.linspace(2, rng.choice([0, 1, 1.9]), _variables(problem)).tolist()),
        fusion=10 ** rng.uniform(-2, 2),
    )
    if loss == "gamma" and rng.random() < 0.3:  # its targets suit the powers at which the loss is not convex
        power = float(rng.choice([3, rng.uniform(2.01, 4)]))
        return replace(problem, loss="tweedie", power=power, traits=(*problem.traits, "power>2"))
    return problem


def _variables(problem: Problem) -> int:
    return problem.x.shape[1] * (problem.classes if problem.classes > 2 else 1)


def _draw(rng: Generator, loss: str, penalty: str) -> Problem:
    classes = int(rng.integers(3, 7)) if loss == "softmax" else 2 * (loss == "logistic" or "hinge" in loss)
    rows, columns = round(15 * (400 / 15) ** rng.random()), round(30 ** (rng.random() ** 0.7))
    if rng.random() < 0.1:
        rows = int(rng.integers(15, 26))
        columns = int(rng.integers(rows + 1, 31))
    pool = COLUMN_TRAITS + ROW_TRAITS + (CLASS_TRAITS if classes or loss == "binomial" else TARGET_TRAITS)
    traits = {str(trait) for trait in rng.choice(pool, rng.integers(1, 5), replace=False)}
    if columns < 3:
        traits -= {"one_hot", "polynomial"} | ({"duplicates", "near_duplicates"} if columns < 2 else set())
    sparse, intercept, standardize = (bool(rng.random() < odds) for odds in (0.25, 0.8, 0.2))
    dtype = "float32" if rng.random() < 0.25 else "float64"

    x = _columns(rng, rows, columns, sparse, traits)
    y, unit = _targets(rng, x, loss, classes, traits)
    x = _spoilt(rng, x, traits)
    weights = 10 ** (rng.uniform(-1, 1, rows) * rng.uniform(1, 6)) if "weights" in traits else np.ones(rows)
    order = np.argsort(y if rng.random() < 0.7 else x[:, 0], kind="stable") if "sorted" in traits else np.arange(rows)
    x, y, weights = (values[order].astype(dtype).astype(float) for values in (x, y, weights))

    ratios = {"l1": [1.0], "ridge": [0.0], "elastic_net": [0.1, 0.5, 0.99], "group_lasso": [1.0, 1.0, 0.5]}
    ratios |= dict.fromkeys(("mcp", "scad", "slope"), ratios["group_lasso"])
    l1_ratio = float(rng.choice(ratios.get(penalty, [0.0, 0.5, 1.0, 1.0])))
    spread = np.where(x.std(0) > 0, x.std(0), 1.0)
    # Some users choose alpha for their data's units, and others do not.
    alpha = 10 ** rng.uniform(-10 if rng.random() < 0.4 else -4, 0)
    if rng.random() < 0.5:
        size = 1.0 if standardize else float(np.median(spread))
        alpha *= size * unit if l1_ratio else size**2
    factors = 10 ** rng.uniform(-2, 2, columns) * (rng.permutation(columns) >= rng.integers(1, 2 + columns // 3))
    lower, upper = _bounds(rng, x, (1.0 if loss in LOG_LINK else unit) / spread)
    return Problem(
        x,
        y,
        "logistic" if loss == "softmax" else loss,
        0.0 if rng.random() < 0.15 else float(alpha),
        l1_ratio,
        penalty,
        classes,
        weights if "weights" in traits else None,
        tuple(factors.tolist()) if penalty == "factors" else (),
        tuple(rng.integers(1 + columns // 2, size=columns).tolist()) if penalty == "group_lasso" else (),
        {"bounds": lower, "nonnegative": (0.0,) * columns}.get(penalty, ()),
        upper if penalty == "bounds" else (),
        float(rng.choice([1.0, unit * 10 ** rng.uniform(-2, 0.5)])),
        intercept,
        standardize,
        dtype,
        sparse,
        int(rng.integers(1, 9)),
        float(rng.choice([1e-4, 1e-6, 1e-8], p=[0.7, 0.2, 0.1])),
        tuple(sorted(traits)),
    )


def _some(rng: Generator, count: int, most: int = 3) -> np.ndarray:
    return rng.permutation(count)[: rng.integers(1, most + 1)]


def _columns(rng: Generator, rows: int, columns: int, sparse: bool, traits: set[str]) -> np.ndarray:
    x = rng.normal(size=(rows, columns)) + rng.uniform(0, 1.5) * rng.normal(size=(rows, 1))
    if sparse:
        x *= rng.random(x.shape) < rng.uniform(0.15, 0.6)
    if "polynomial" in traits:
        degree = rng.integers(3, min(columns, 9) + 1)
        x[:, :degree] = rng.uniform(rng.choice([-1, 0, 1]), 3, (rows, 1)) ** np.arange(1, degree + 1)
    if "one_hot" in traits:
        levels = int(rng.integers(2, min(columns, 7)))
        x[:, -levels:] = np.eye(levels)[rng.integers(levels, size=rows)]
    return x


def _targets(rng: Generator, x: np.ndarray, loss: str, classes: int, traits: set[str]) -> tuple[np.ndarray, float]:
    """The targets, and the unit in which they are measured."""
    rows, columns = x.shape
    truth = rng.normal(size=(columns, classes or 1)) * (rng.permutation(columns) < 5)[:, None]
    scores = (x - x.mean(0)) / (x.std(0) + 1e-9) @ truth
    scores /= scores.std() + 1e-9
    if classes:
        scores = 2 * scores + (0 if "separable" in traits else rng.gumbel(size=scores.shape))
        if "rare_class" in traits:
            lead = scores[:, -1] - scores[:, :-1].max(1)
            scores[:, -1] -= np.sort(lead)[-rng.integers(2, 5)] + 1e-9
        y = scores.argmax(1)
        while missing := set(range(classes)) - set(y.tolist()):
            common = np.flatnonzero(y == np.bincount(y).argmax())
            label = min(missing)
            y[common[scores[common, label].argmax()]] = label
        return y.astype(float), 1.0
    if loss == "binomial":
        trials, rare = rng.integers(1, 2 + rng.choice([2, 30, 10_000]), rows), 4 * ("rare_class" in traits)
        y = rng.binomial(trials, expit((30 if "separable" in traits else 2) * (scores[:, 0] - rare))) / trials
        y[0] = y[0] if 0 < y.mean() < 1 else 0.5
        return y, 1.0
    if loss in ("poisson", "tweedie"):
        y = rng.poisson(np.exp(scores[:, 0].clip(-4, 4) + rng.uniform(-1, 3))).astype(float)
        y[0] += not y.any()
        y = rng.gamma(2 * y) if loss == "tweedie" else y
    elif loss == "gamma":
        shape = 10 ** rng.uniform(-0.5, 3)
        y = np.exp(scores[:, 0].clip(-4, 4)) * rng.gamma(shape, 1 / shape, rows)
    else:
        y = scores[:, 0] + 10 ** rng.uniform(-3, 0.3) * rng.normal(size=rows)
    if "target_decades" in traits:
        y *= 10 ** (rng.uniform(0, 1, rows) * rng.uniform(3, 8))
    if "outliers" in traits and rng.random() < 0.5:
        y[_some(rng, rows)] *= 10 ** rng.uniform(2, 6)
    if "target_offset" in traits:
        y += 10 ** rng.uniform(3, 9)
    unit = 10 ** rng.uniform(-9, 12) if "target_scale" in traits else 1.0
    return y * unit, unit


def _spoilt(rng: Generator, x: np.ndarray, traits: set[str]) -> np.ndarray:
    rows, columns = x.shape
    if "outliers" in traits:
        odd = _some(rng, rows, max(1, rows // 15))
        x[odd] *= 10 ** (rng.uniform(2, 6) * (rng.random((len(odd), columns)) < rng.choice([0.3, 1])))
    if "near_duplicates" in traits:
        for column in _some(rng, columns):
            x[:, column] = x[:, column - 1] * (1 + 10 ** rng.uniform(-9, -3) * rng.normal(size=rows))
    if "offsets" in traits:
        for column in _some(rng, columns):
            if rng.random() < 0.5:  # a date in seconds, milliseconds or nanoseconds
                x[:, column] = (1.65e9 + 10 ** rng.uniform(3, 7) * x[:, column]) * rng.choice([1, 1e3, 1e9])
            else:
                x[:, column] += 10 ** rng.uniform(2, 8)
    if "scales" in traits:
        scales = 10 ** rng.uniform(-9, 18, 1 if rng.random() < 0.2 else columns)
        scales = np.where(rng.random(len(scales)) < rng.choice([0.3, 1]), scales, 1.0)
        x *= np.minimum(scales, 1e19 / (np.abs(x).max(0) + 1))
    if "sentinel" in traits:
        x[_some(rng, rows), rng.integers(columns)] = rng.choice([999999999, -9999, 2**31 - 1, 1e12])
    if "duplicates" in traits:
        for column in _some(rng, columns):
            x[:, column] = x[:, column - 1] * rng.choice([1, 1, -1, 2])
    return x


def _bounds(rng: Generator, x: np.ndarray, typical: np.ndarray) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Boxes and half-lines. A few exclude 0, though not by so much that exp(x·w) must overflow."""
    columns = len(typical)
    lower, upper = (typical if rng.random() < 0.7 else 1.0) * 10 ** rng.uniform(-2, 1, (2, columns))
    lower = np.where(rng.random(columns) < 0.15, np.minimum(upper / 2, 0.3 / (np.abs(x).max(0) + 1)), -lower)
    endless = rng.random((2, columns)) < rng.choice([0, 0.4])
    return tuple(np.where(endless[0], -np.inf, lower).tolist()), tuple(np.where(endless[1], np.inf, upper).tolist())
