"""An L1 logistic regression, and a judge of its models that shares no code with the product."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from sklearn.linear_model import LogisticRegression

TOL = 1e-4  # the default of admm.tol


@dataclass(frozen=True)
class Problem:
    path: Path
    alpha: float
    features: Any
    signs: np.ndarray

    @classmethod
    def read(cls, path: Path, alpha: float) -> Self:
        features, labels = load_svmlight_file(path, zero_based=False)
        features.indices, features.indptr = features.indices.astype(np.int32), features.indptr.astype(np.int32)
        return cls(path.resolve(), alpha, features, np.where(labels == labels.max(), 1, -1))

    @classmethod
    def generate(cls, path: Path) -> Self:
        """The rows are sorted by class, so that a model which lacks one worker's rows is far from the optimum."""
        random = np.random.default_rng(0)
        features = random.normal(size=(1200, 20)) + random.normal(size=(1200, 1))
        signs = np.sign(features[:, :6] @ random.normal(size=6) + random.logistic(size=1200))
        order = np.argsort(signs, kind="stable")
        dump_svmlight_file(features[order], signs[order], str(path), zero_based=False)
        return cls.read(path, alpha=1e-3)

    def overrides(self) -> list[str]:
        return ["problem=logistic", f"data.path='{self.path}'", f"problem.alpha={self.alpha}"]

    def optimum(self) -> float:
        # scikit-learn 1.8 moved the choice of penalty to l1_ratio.
        l1 = {"penalty": "l1"} if LogisticRegression().get_params().get("penalty") == "l2" else {"l1_ratio": 1}
        # liblinear penalises the intercept, which the scaling makes negligible.
        options = {"solver": "liblinear", "intercept_scaling": 100, "tol": 1e-6, "max_iter": 10_000, "random_state": 0}
        model = LogisticRegression(C=1 / (self.alpha * len(self.signs)), **l1, **options).fit(self.features, self.signs)
        return self._objective(model.coef_, model.intercept_)

    def objective_of(self, output_dir: Path) -> float:
        with np.load(output_dir / "model.npz", allow_pickle=False) as model:
            return self._objective(model["coef"], model["intercept"])

    def _objective(self, coef: np.ndarray, intercept: np.ndarray) -> float:
        margins = self.signs * (self.features @ coef.ravel() + intercept)
        return float(np.logaddexp(0, -margins).mean() + self.alpha * np.abs(coef).sum())
