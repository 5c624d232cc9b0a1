"""The scores by which each family of regression is usually judged, as scikit-learn defines them."""

from dataclasses import dataclass

import numpy as np

POWERS = {"poisson": 1.0, "gamma": 2.0}  # in the Tweedie family


@dataclass(frozen=True)
class Family:
    loss: str
    parameter: float | None = None  # Tweedie's power, or the quantile

    @property
    def _power(self) -> float | None:
        return self.parameter if self.loss == "tweedie" else POWERS.get(self.loss)

    def misfit(self, target: np.ndarray) -> str | None:
        """Names the first target that has no score. NaN passes."""
        power = self._power or 0
        if self.loss == "binomial":
            wanted, wrong = "from 0 to 1", (target < 0) | (target > 1)
        elif power >= 1:
            wanted, wrong = ("above 0", target <= 0) if power >= 2 else ("of at least 0", target < 0)
        else:
            return None
        if not wrong.any():
            return None
        row = wrong.nonzero()[0][0] + 1
        more = f" (the first of {wrong.sum():,})" * int(wrong.sum() > 1)
        return (
            f"holds {target[wrong][0]:g} in row {row:,} of the data{more}, but the {self.loss} loss "
            f"needs a number {wanted}. Correct it, or remove the row."
        )

    def figures(self, scores: np.ndarray, target: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        """`scores` are the linear predictor. D² compares with predicting the mean target for every row."""
        scores, y, weights = (column[weights > 0] for column in (scores, target, weights))

        def mean(values: np.ndarray) -> float:
            return float(np.average(values, weights=weights))

        if self.loss == "binomial":
            return {"log_loss": mean(y * np.logaddexp(0, -scores) + (1 - y) * np.logaddexp(0, scores))}
        if self.loss == "quantile" and (quantile := self.parameter) is not None:
            return {"pinball": mean(np.maximum(quantile * (y - scores), (1 - quantile) * (scores - y)))}
        if (power := self._power) is None:
            return {}
        deviance = mean(_deviances(np.exp(scores) if power else scores, y, power))
        null = mean(_deviances(np.full_like(y, mean(y)), y, power)) if np.ptp(y) else np.nan
        return {"deviance": deviance, "d2": 1 - deviance / null if null else np.nan}


def _deviances(means: np.ndarray, y: np.ndarray, power: float) -> np.ndarray:
    if power == 0:
        return np.asarray((y - means) ** 2)
    positive = y > 0
    ratio = np.log(np.where(positive, means, 1) / np.where(positive, y, 1))

    def growth(rate: float) -> np.ndarray:
        """∫ exp(rate·u) du up to log(mean / y), which is also right where the power is 1 or 2."""
        return np.expm1(rate * ratio) / rate if rate else ratio

    at_zero = means ** (2 - power) / (2 - power) if power < 2 else np.inf
    return 2 * np.where(positive, y ** (2 - power) * (growth(2 - power) - growth(1 - power)), at_zero)
