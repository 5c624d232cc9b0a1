"""The manual's objective in extended precision. It shares no code with torch_adadmm."""

from copy import copy

import numpy as np

from benchmarks.stress.problems import LOG_LINK, Problem

LONG = np.longdouble
EPSILON = float(np.finfo(float).eps)
SPLITTER = LONG(2 ** ((np.finfo(LONG).nmant + 2) // 2) + 1)


def compensated_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b as if in twice the extended precision: the rounding of each product and sum is found, and added back."""

    def halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        high = SPLITTER * values - (SPLITTER * values - values)
        return high, values - high

    total = lost = np.zeros((len(a), b.shape[1]), LONG)
    for left, right in zip(a.T[:, :, None], b, strict=True):
        (a1, a2), (b1, b2), term = halves(left), halves(right), left * right
        before, total = total, total + term
        added = total - before
        lost = lost + (a2 * b2 - (term - a1 * b1 - a2 * b1 - a1 * b2)) + ((before - (total - added)) + (term - added))
    return total + lost


class Objective:
    """A point is (variables, outputs): a row for each column, then one for the intercept if there is one."""

    def __init__(self, problem: Problem) -> None:
        self.problem, (rows, self.columns) = problem, problem.x.shape
        self.outputs = problem.classes if problem.classes > 2 else 1
        self.design = np.hstack([problem.x, np.ones((rows, int(problem.intercept)))]).astype(LONG)
        weights = (np.ones(rows) if problem.weights is None else problem.weights).astype(LONG)[:, None]
        self.shares, self.y = weights / weights.sum(), problem.y.astype(LONG)[:, None]
        self.signs, self.labels = 2 * self.y - 1, self.y == np.arange(self.outputs)
        self.offsets = (np.zeros(rows) if problem.offsets is None else problem.offsets).astype(LONG)[:, None]
        self.power = LONG({"poisson": 1, "gamma": 2}.get(problem.loss, problem.power))
        self.lower = self._listed(problem.lower, -np.inf, -np.inf)
        self.upper = self._listed(problem.upper, np.inf, np.inf)

        moved = self.design - self.design[0]  # so that a constant column has a spread of exactly 0
        spread = np.sqrt(self.shares.T @ (moved - self.shares.T @ moved) ** 2).T
        self.units = np.where((spread > 0) & problem.standardize, spread, 1) * np.ones(self.outputs)
        # The penalty is Σ l1·‖u‖ + ½·l2·‖u‖² over groups of u = units·w. Without groups, each entry is its own.
        strengths = problem.alpha * self._listed(problem.factors, 1, 0).ravel()
        groups = self._listed(problem.groups, 0, -1).ravel() if problem.groups else np.arange(len(strengths))
        self.groups = np.unique(groups, return_inverse=True)[1]
        self.l1 = problem.l1_ratio * np.sqrt(self.group_sums(strengths**2))
        self.l2 = (1 - problem.l1_ratio) * self.group_sums(strengths) / np.bincount(self.groups)
        self.concave, self.constant = problem.penalty in ("mcp", "scad"), LONG(0)
        self.anchors: np.ndarray | None = None  # the predictions at which a loss's concave term has become its tangent
        self.convex = not (self.concave or self.power > 2)
        self.contrasts = self._contrasts()  # C, which adds ‖C·u‖₁ to the penalty

    def _contrasts(self) -> np.ndarray:
        problem, eye = self.problem, np.eye(self.units.size, dtype=LONG)
        count = self.columns * self.outputs
        if problem.penalty == "fused_lasso":
            return problem.alpha * problem.fusion * (eye[self.outputs : count] - eye[: count - self.outputs])
        if problem.penalty != "slope":
            return eye[:0]
        # With weights that fall by equal steps, SLOPE is an L1 norm plus that step times Σ max(|uᵢ|, |uⱼ|) over pairs.
        weights, (i, j) = np.array(problem.slope_weights, LONG), np.triu_indices(count, 1)
        step, self.l1 = self.l1[0] * (weights[0] - weights[-1]) / max(1, count - 1), self.l1 * weights[-1]
        return step / 2 * np.vstack([eye[i] + eye[j], eye[i] - eye[j]])

    def _folded(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """MCP or SCAD of each size, and its derivative."""
        level, reach = self.l1, self.l1 * self.problem.concavity
        straight = level * (self.problem.penalty == "scad")
        rate = 1 / (LONG(self.problem.concavity) - (self.problem.penalty == "scad"))
        held, bent = np.minimum(sizes, reach), sizes.clip(straight, reach) - straight
        return level * held - rate * bent**2 / 2, np.where(sizes < reach, level - rate * bent, 0)

    def convex_at(self, point: np.ndarray) -> "Objective":
        """With each concave term replaced by its tangent. A point is stationary if it minimises that."""
        sizes, convex = abs(self.units * point).ravel(), copy(self)
        if self.concave:
            values, convex.l1 = self._folded(sizes)
            convex.concave, convex.constant = False, (values - convex.l1 * sizes).sum()
        if self.power > 2:
            convex.anchors = compensated_product(self.design, point) + self.offsets
        return convex

    def _listed(self, values: tuple[float, ...], default: float, last: float) -> np.ndarray:
        listed = [*(values or [default] * self.columns), *[last] * self.problem.intercept]
        return np.array(listed, LONG)[:, None].repeat(self.outputs, 1)

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros(self.groups.max() + 1, LONG)
        np.add.at(sums, self.groups, values.ravel())
        return sums

    def point(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        return np.vstack([np.atleast_2d(coef).T, *[np.ravel(intercept)] * self.problem.intercept]).astype(LONG)

    def is_feasible(self, point: np.ndarray) -> bool:
        return bool(((self.lower <= point) & (point <= self.upper)).all())

    def __call__(self, point: np.ndarray) -> np.longdouble:
        return self.value(point, compensated_product(self.design, point))

    def value(self, point: np.ndarray, t: np.ndarray) -> np.longdouble:
        squares = self.group_sums((self.units * point) ** 2)
        kinks = self._folded(np.sqrt(squares))[0].sum() if self.concave else self.l1 @ np.sqrt(squares)
        kinks += abs(self.contrasts @ (self.units * point).ravel()).sum() + self.constant
        return (self.shares * self._losses(t + self.offsets)).sum() + kinks + self.l2 @ squares / 2

    def _losses(self, t: np.ndarray) -> np.ndarray:
        y, delta = self.y, self.problem.huber_delta
        match self.problem.loss:
            case "squared":
                return (y - t) ** 2 / 2
            case "huber":
                return np.where(abs(y - t) <= delta, (y - t) ** 2 / 2, delta * (abs(y - t) - delta / 2))
            case "poisson":
                excess = t - np.log(np.where(y > 0, y, 1))
                return np.where(y > 0, y * (np.expm1(excess) - excess), np.exp(t))
            case "gamma":
                return t - np.log(y) + np.expm1(np.log(y) - t)
            case "tweedie":
                excess, a, b = t - np.log(np.where(y > 0, y, 1)), 2 - self.power, self.power - 1
                beyond = 0 if self.anchors is None else t - self.anchors
                rising = np.expm1(a * (excess - beyond)) / a + np.exp(a * (excess - beyond)) * beyond
                return np.where(y > 0, y**a * (rising + np.expm1(-b * excess) / b), np.exp(a * t) / a)
            case "quantile":
                return (y - t) * (self.problem.quantile - (y < t))
            case "binomial":
                return y * np.logaddexp(0, -t) + (1 - y) * np.logaddexp(0, t)
            case "logistic" if self.outputs > 1:
                return np.logaddexp.reduce(t - t[self.labels][:, None], axis=1, keepdims=True)
            case "logistic":
                return np.logaddexp(0, -self.signs * t)
        return np.maximum(0, 1 - self.signs * t) ** (2 if self.problem.loss == "squared_hinge" else 1)

    def floor(self, point: np.ndarray) -> float:
        """The objective that float64 cannot tell from 0, near this point.

        A classifier's loss starts near 1, so its floor is ε. For a regression it is the mean loss of a perfect fit
        whose every prediction is off by δ = 4ε(|x|·|w| + |b| + |y|), as rounding the data and the model may leave it.
        A loss of a logarithm has 1 for |y| there, and a target of 0 costs ε of the mean's curvature.
        """
        if self.problem.classes or self.problem.loss == "binomial":
            return EPSILON
        size, rise = abs(self.design) @ abs(point) + abs(self.offsets), 2 - self.power
        if self.problem.loss in LOG_LINK:
            near = self.y**rise * (4 * EPSILON * (size + 1)) ** 2 / 2
            losses = np.where(self.y > 0, near, EPSILON * self.y.mean() ** rise)
        elif self.problem.loss == "quantile":
            losses = 4 * EPSILON * (size + abs(self.y))
        else:
            losses = (4 * EPSILON * (size + abs(self.y))) ** 2 / 2
        return max(float((self.shares * losses).sum()), 1e-300)
