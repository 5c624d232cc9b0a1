from os import PathLike
from typing import Any, Self

from torch_adadmm.estimators.classifier import Classifier
from torch_adadmm.estimators.watching import keeps_model
from torch_adadmm.run.settings import check_choice


class LinearSVC(Classifier):
    """Minimises C·Σ max(0, 1 − y·(x·w + b))² + ½‖w‖₂², or with loss="hinge" no square, or with penalty="l1" ‖w‖₁.

    It differs from scikit-learn's in three ways. The intercept is not penalised. Any loss goes with any penalty.
    With more than two classes, each is trained against the rest, and a class's weight applies to its rows in every one
    of those problems. `tol` is a relative duality gap.
    """

    penalty: str
    loss: str
    C: float
    multi_class: str
    warm_start: bool

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        dual: Any = "auto",
        tol: float = 1e-4,
        C: float = 1.0,
        multi_class: str = "ovr",
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        verbose: int = 0,
        random_state: Any = None,
        max_iter: int = 100_000,
        warm_start: bool = False,
        workers: int | str = "auto",
        rho: float | str = "auto",
        gamma: float | str = 0.0,
        tau: int | str = "auto",
        device: str = "auto",
        transport: str = "threads",
        replicas: int = 1,
        backend: str = "gloo",
        log_dir: str | PathLike[str] | None = None,
        method: str = "auto",
        time_limit: float | None = None,
    ) -> None:
        self._keep(locals())

    @keeps_model
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_choice("penalty", self.penalty, "l1", "l2")
        check_choice("loss", self.loss, "squared_hinge", "hinge")
        check_choice("multi_class", self.multi_class, "ovr")
        self._fit(X, y, sample_weight, self.C, self.warm_start, self.loss, float(self.penalty == "l1"))
        self.n_iter_ = int(self.n_iter_[0])
        return self
