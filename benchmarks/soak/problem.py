"""The soak's problems, each with a judge of its models that shares no code with the product."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from benchmarks.soak.job import Failure

TOL = 1e-4  # the default of admm.tol
FOLDS = 3
FOLD_SLACK = 0.1  # for another choice of folds; a fold that is left out of the sum makes a third


@dataclass(frozen=True)
class Problem:
    """An L1 logistic regression."""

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
        return self._optimum

    def excess_of(self, output_dir: Path) -> float:
        """Of the model's objective over the optimum, relative."""
        return self.objective_of(output_dir) / self.optimum() - 1

    @cached_property
    def _optimum(self) -> float:
        model = self._fit(np.arange(len(self.signs)))
        return self._objective(model.coef_, model.intercept_)

    def _fit(self, rows: np.ndarray) -> Any:
        # scikit-learn 1.8 moved the choice of penalty to l1_ratio.
        l1 = {"penalty": "l1"} if LogisticRegression().get_params().get("penalty") == "l2" else {"l1_ratio": 1}
        # liblinear penalises the intercept, which the scaling makes negligible.
        options = {"solver": "liblinear", "intercept_scaling": 100, "tol": 1e-6, "max_iter": 10_000, "random_state": 0}
        model = LogisticRegression(C=1 / (self.alpha * len(rows)), **l1, **options)
        return model.fit(self.features[rows], self.signs[rows])

    def objective_of(self, output_dir: Path) -> float:
        with np.load(output_dir / "model.npz", allow_pickle=False) as model:
            return self._objective(model["coef"], model["intercept"])

    def _objective(self, coef: np.ndarray, intercept: np.ndarray) -> float:
        margins = self.signs * (self.features @ coef.ravel() + intercept)
        return float(np.logaddexp(0, -margins).mean() + self.alpha * np.abs(coef).sum())


class Hinge(Problem):
    """An SVM with the plain hinge, whose checkpoint holds a multiplier for each row."""

    def overrides(self) -> list[str]:
        return ["problem=svm", "problem.loss=hinge", f"data.path='{self.path}'", f"problem.alpha={self.alpha}"]

    def _fit(self, rows: np.ndarray) -> Any:
        model = SVC(kernel="linear", C=1 / (self.alpha * len(rows)), tol=1e-6)
        return model.fit(self.features[rows].toarray(), self.signs[rows])

    def _objective(self, coef: np.ndarray, intercept: np.ndarray) -> float:
        margins = self.signs * (self.features @ coef.ravel() + intercept)
        return float(np.maximum(0, 1 - margins).mean() + self.alpha / 2 * np.square(coef).sum())


class CrossValidation(Problem):
    """The logistic regression, at an alpha that the run chooses."""

    def overrides(self) -> list[str]:
        path = [f"problem.folds={FOLDS}", "problem.path_length=3", "problem.path_ratio=0.01"]
        return ["problem=logistic", f"data.path='{self.path}'", "problem.alpha=cv", *path]

    def excess_of(self, output_dir: Path) -> float:
        for alpha, loss in np.loadtxt(output_dir / "cv.csv", delimiter=",", skiprows=1, usecols=(0, 1)):
            expected = replace(self, alpha=alpha)._held_out_loss()
            if not abs(loss / expected - 1) <= FOLD_SLACK:
                raise Failure(f"gave a held-out loss of {loss:.4g} at alpha={alpha:.3g}, not about {expected:.4g}")
        chosen = json.loads((output_dir / "result.json").read_text())["alpha"]
        return Problem(self.path, chosen, self.features, self.signs).excess_of(output_dir)

    def _held_out_loss(self) -> float:
        folds, scores = np.arange(len(self.signs)) % FOLDS, np.empty(len(self.signs))
        for fold in range(FOLDS):
            model = self._fit(np.flatnonzero(folds != fold))
            scores[folds == fold] = model.decision_function(self.features[folds == fold])
        return float(np.logaddexp(0, -self.signs * scores).mean())
