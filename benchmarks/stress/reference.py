"""An independent solver: Newton's method on a smoothed objective, while the smoothing μ falls to nothing.

A kink |u| becomes √(u² + μ²), and a bound at distance d adds the barrier μ·log(1 + D/d), which unlike −μ·log d is
bounded below. Points, gradients and line searches are in extended precision. The direction alone comes from float64,
by a QR factorisation of the Hessian's square root with unit columns, so that the conditioning is never squared.
"""

import numpy as np
from scipy.linalg import cho_solve, qr
from scipy.optimize import linprog

from benchmarks.stress.objective import LONG, Objective
from benchmarks.stress.problems import LOG_LINK

ACCURACY = 1e-12  # the last μ, over the objective
DAMPING = 1e-12  # unit columns that differ by much less count as duplicates
MAX_STAGES, MAX_STEPS, MAX_TRIALS = 60, 60, 60


def minimise(objective: Objective, start: np.ndarray | None = None) -> np.ndarray:
    """A feasible point of the least objective. With `start`, it polishes that point."""
    with np.errstate(all="ignore"):
        smoothed = Smoothed(objective)
        point = best = smoothed.interior(start)
        least = objective.value(point, smoothed.design @ point)
        smoothed.mu, previous = least * (0.01 if start is None else 1e-7), None
        for _ in range(MAX_STAGES):
            if previous is None:
                point = previous = smoothed.centre(point)
            else:  # the path of minimisers is nearly straight in μ
                guess = smoothed.search(point, smoothed.design @ point, (point - previous) / 10)[0]
                previous, point = point, smoothed.centre(guess)
            if (value := objective.value(point, smoothed.design @ point)) < least:
                best, least = point, value
            if smoothed.mu < ACCURACY * least or least < (1e-20 if objective.problem.classes else 1e-300):
                break
            smoothed.mu = min(smoothed.mu, least) / 10
        return smoothed.shifted(best, -1)


class Smoothed:
    """With an intercept, its columns are centred on their medians, which outliers do not move."""

    def __init__(self, objective: Objective) -> None:
        self.of, self.mu, problem = objective, LONG(1), objective.problem
        self.centres = np.append(np.median(problem.x, 0), 0) if problem.intercept else np.zeros(objective.columns)
        self.design = objective.design - self.centres
        self.contrasts = objective.contrasts * objective.units.ravel()
        unit = 1.0 if problem.classes or problem.loss in (*LOG_LINK, "binomial") else problem.y.std() or 1.0
        largest = abs(self.design).max(0)[:, None]
        self.reach = unit / np.where(largest > 0, largest, 1)  # D: a coefficient that moves a prediction by a unit
        self.l1, self.l2 = (v[objective.groups].reshape(objective.units.shape) for v in (objective.l1, objective.l2))
        null = objective(np.zeros_like(objective.lower))  # nor may D cost more in penalty than no model does in loss
        steepest = self.l1 + abs(objective.contrasts).sum(0).reshape(self.l1.shape)
        self.reach = np.minimum(self.reach, null / (steepest + np.sqrt(self.l2 * null) + 1e-300) / objective.units)
        self.bounded = np.isfinite(objective.lower) | np.isfinite(objective.upper)
        self.moving = np.ones_like(self.bounded)
        if objective.outputs > 1:  # a softmax sees only the differences between a free column's coefficients
            self.moving[:, 0] = ((steepest + self.l2 > 0) | self.bounded).any(1)

    def shifted(self, point: np.ndarray, sign: int) -> np.ndarray:
        return np.vstack([point[:-1], point[-1] + sign * self.centres @ point])

    def interior(self, start: np.ndarray | None) -> np.ndarray:
        of = self.of
        point = np.zeros_like(of.lower) if start is None else self.shifted(start, 1)
        if start is None and of.problem.intercept and not of.problem.classes:
            logarithmic = of.problem.loss in LOG_LINK
            point[-1] = (np.log((of.shares * of.y).sum()) if logarithmic else np.median(of.y)) - np.median(of.offsets)
        margin = np.minimum(self.reach, of.upper - of.lower) * (0.01 if start is None else 1e-7)
        margin = np.maximum(margin, 1e-17 * abs(point.clip(of.lower, of.upper)))
        return point.clip(of.lower + margin, of.upper - margin)

    def centre(self, point: np.ndarray) -> np.ndarray:
        t = self.design @ point  # updated with the point from here on, so that cancellation adds no noise
        for _ in range(MAX_STEPS):
            direction, decrement = self._newton(point, t)
            point, t, length = self.search(point, t, direction)
            if not length or decrement * max(1, length) < self.mu / 10:
                break
        return point

    def search(self, point: np.ndarray, t: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Goes to where the slope along the direction is about 0, by a bracketed Newton iteration."""
        of, change = self.of, self.design @ direction
        contrasts, spread = (self.contrasts @ v.ravel() for v in (point, direction))

        def derivatives(length: float) -> tuple[float, float]:
            slopes, curvatures = self._loss(t + length * change)
            pull, stiffness, _ = self._penalty(point + length * direction)
            forces, bends = self._kinks(contrasts + length * spread)
            slope = (slopes * change).sum() + (pull * direction).sum() + forces @ spread
            return slope, (curvatures * change**2).sum() + (stiffness * direction**2).sum() + bends @ spread**2

        room = np.where(direction > 0, of.upper - point, point - of.lower) / abs(direction)
        low, high, first = 0.0, 0.99 * room.min(), derivatives(0)[0]
        if not (first < 0 and high > 0):
            return point, t, 0.0
        length = min(1.0, high)
        for trial in range(MAX_TRIALS):
            slope, curvature = derivatives(length)
            if abs(slope) < -0.02 * first and (slope <= 0 or curvature * length > -first / 2):
                low = length
                break
            low, high = (length, high) if slope < 0 else (low, length)
            if low >= 0.999 * high or low > 1e6:
                break
            middle = min(4 * low, np.sqrt(low * high)) if low else high / 2 ** (1 + trial)
            length = length - slope / curvature
            if trial % 2 or not low < length < min(high, 4 * low or high):
                length = middle
        return point + low * direction, t + low * change, low

    def _newton(self, point: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, float]:
        of, moving = self.of, self.moving.ravel()
        (slopes, curvatures), (pull, stiffness, radius) = self._loss(t), self._penalty(point)
        forces, bends = self._kinks(self.contrasts @ point.ravel())
        gradient = ((self.design.T @ slopes + pull).ravel() + forces @ self.contrasts)[moving]
        if of.outputs > 1:  # diag(p) − ppᵀ is the square of diag(√p)(I − 1pᵀ)
            p, eye = _softmax(t).astype(float), np.eye(of.outputs)
            roots = np.sqrt(of.shares.astype(float) * p)[:, :, None] * (eye * (p @ (1 - eye))[:, None])
            roots -= np.sqrt(of.shares.astype(float) * p)[:, :, None] * (1 - eye) * p[:, None]
            data = np.einsum("ij,ikl->ikjl", self.design.astype(float), roots).reshape(t.size, -1)
        else:
            data = (np.sqrt(curvatures) * self.design).astype(float)
        if of.problem.groups:  # a norm is curved across its group's vector, and hardly along it
            u = (of.units * point).ravel()
            axis = np.nan_to_num(u / np.sqrt(of.group_sums(u**2))[of.groups])
            along = np.outer(axis, axis) * (of.groups[:, None] == of.groups)
            across, radial = (np.sqrt(self.l1**2 / radius * v + self.l2).ravel() for v in (1, (self.mu / radius) ** 2))
            penalty = ((np.eye(len(u)) - along) * across + along * radial) * of.units.ravel()
        else:
            penalty = np.diag(np.sqrt(stiffness.ravel()))
        root = np.vstack([data, penalty, np.sqrt(bends)[:, None] * self.contrasts]).astype(float)[:, moving]
        norms, size = np.linalg.norm(root, axis=0), len(gradient)
        norms[norms == 0] = np.inf
        factor = qr(np.vstack([root / norms, DAMPING * np.eye(size)]), mode="raw", check_finite=False)[1]
        step = cho_solve((factor, False), (gradient / norms).astype(float), check_finite=False)
        for _ in range(2):  # removes what only the damping holds back, or rounding would drift far along duplicates
            step -= DAMPING**2 * cho_solve((factor, False), step, check_finite=False)
        step /= norms
        direction = np.zeros_like(point)
        direction[self.moving] = -step
        return direction, gradient @ step

    def _loss(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's slope and curvature, times its share. A straight piece gets a barrier's curvature, μ/distance²."""
        of, shares, mu, t = self.of, self.of.shares, self.mu, t + self.of.offsets
        match of.problem.loss:
            case "squared":
                return shares * (t - of.y), shares
            case "huber":
                size, delta = abs(t - of.y), of.problem.huber_delta
                outside = np.minimum(shares * delta / size, mu / size**2)
                return shares * (t - of.y).clip(-delta, delta), np.where(size <= delta, shares, outside)
            case "poisson":
                mean = np.exp(t)
                return shares * (mean - of.y), shares * mean
            case "gamma" | "tweedie":
                a, b = 2 - of.power, of.power - 1
                rising = np.exp(a * (t if of.anchors is None else of.anchors))
                falling = np.where(of.y > 0, of.y * np.exp(-b * t), 0)
                return shares * (rising - falling), shares * (max(a, 0) * rising + b * falling)
            case "binomial":
                p, q = (1 / (1 + np.exp((sign * t).clip(-700, 700))) for sign in (-1, 1))
                return shares * ((1 - of.y) * p - of.y * q), shares * p * q
            case "quantile":  # it is |u|/2 and a line
                forces, bends = self._kinks(shares * (t - of.y))
                return shares * (forces / 2 + 0.5 - of.problem.quantile), shares**2 * bends / 2
            case "logistic" if of.outputs > 1:
                p = _softmax(t)
                others = np.where(of.labels, 0, p)
                return shares * (others - of.labels * others.sum(1, keepdims=True)), shares * p * (1 - p)
            case "logistic":
                wrong = 1 / (1 + np.exp((of.signs * t).clip(-700, 700)))
                return -shares * of.signs * wrong, shares * wrong * (1 - wrong)
        short = 1 - of.signs * t
        if of.problem.loss == "squared_hinge":
            curvatures = np.where(short > 0, 2 * shares, np.minimum(2 * shares, mu / short**2))
            return -2 * shares * of.signs * np.maximum(short, 0), curvatures
        u = shares * short  # the hinge is (u + |u|)/2
        radius = np.sqrt(u**2 + mu**2)
        total = np.where(u > 0, radius + u, mu**2 / (radius - u))
        return -shares * of.signs * total / (2 * radius), (shares * mu) ** 2 / (2 * radius**3)

    def _kinks(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the curvature of each smoothed |u|."""
        radius = np.sqrt(u**2 + self.mu**2)
        return u / radius, (self.mu / radius) ** 2 / radius

    def _penalty(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient, the curvature along each group's vector, and the smoothed norms."""
        of, mu, u = self.of, self.mu, self.of.units * point
        squares = of.group_sums(u**2)[of.groups].reshape(u.shape) if of.problem.groups else u**2
        radius = np.sqrt(self.l1**2 * squares + mu**2)
        bend = self.l1**2 / radius
        pull, stiffness = (bend + self.l2) * u * of.units, (bend * (mu / radius) ** 2 + self.l2) * of.units**2
        if of.problem.lower or of.problem.upper:
            for sign, distance in ((-1, point - of.lower), (1, of.upper - point)):
                force = mu * self.reach / (distance * (distance + self.reach))
                pull, stiffness = pull + sign * force, stiffness + force * (1 / distance + 1 / (distance + self.reach))
        return pull, stiffness, radius


def _softmax(t: np.ndarray) -> np.ndarray:
    odds = np.exp((t - t.max(1, keepdims=True)).clip(-700))
    return odds / odds.sum(1, keepdims=True)


def lacks_minimiser(objective: Objective) -> bool:
    """Whether a linear program finds a ray, free of penalty and bounds, that raises some margin and lowers none."""
    of, free = objective, (objective.l1 + objective.l2 == 0)[objective.groups] & ~objective.contrasts.any(0)
    if of.problem.loss != "logistic" or not free[: of.columns * of.outputs].any():
        return False
    design, eye = Smoothed(of).design.astype(float), np.eye(of.outputs)
    design /= [np.median(abs(column[column != 0])) if column.any() else 1 for column in design.T]
    leads = of.labels[:, None] - eye if of.outputs > 1 else of.signs.astype(float)[:, None]
    margins = np.einsum("ij,ikl->ikjl", design, leads).reshape(-1, len(free))[:, free]
    margins /= abs(margins).max(1, keepdims=True) + 1e-300
    cone = np.where(np.isfinite([of.lower.ravel(), of.upper.ravel()]), 0, [[-1e4], [1e4]]).T[free]
    found = linprog(-margins.sum(0), -margins, np.zeros(len(margins)), bounds=cone)
    return bool(found.status == 0 and found.fun < -1)
