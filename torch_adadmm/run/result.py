"""What a run returns."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from torch_adadmm.run.checkpoint_state import CheckpointState

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Status = Literal["running", "converged", "max_iter", "time_limit", "diverged", "failed", "interrupted"]


@dataclass
class WorkerReport:
    rank: int  # the worker's number, plus 1 unless rank 0 works
    pid: int
    device: str
    rows: int
    updates: int = 0
    inner_steps: int = 0
    busy_seconds: float = 0.0
    idle_seconds: float = 0.0
    restarts: int = 0  # how often it was lost and replaced
    late: int = 0  # answers for its shard that another holder gave
    stepped_in: int = 0  # answers that it gave for the shards of others
    lost: bool = False  # and not replaced


@dataclass(frozen=True)
class Report:
    """The state of a run, at its end or on the way. The figures are those of the best model that has been checked."""

    status: Status
    message: str  # why it ended, and what to change if it did not converge
    objective: float
    gap: float  # inf while nothing is proved
    certificate: Literal["duality_gap", "kkt_residual", "stationary_point"]  # what `gap` measures
    nonzeros: int
    iterations: int
    rounds: float
    max_delay: int
    solve_seconds: float
    workers: tuple[WorkerReport, ...]
    proof_seconds: float = 0.0  # that ADMM has stood still for a proof. They are not in solve_seconds.


def combined(reports: list[Report]) -> Report:
    """Of a model whose parts were solved in turn. Its objective is their sum."""
    worst = max(reports, key=lambda report: (report.status != "converged", report.gap))
    return replace(
        reports[-1],
        status=worst.status,
        message=worst.message,
        objective=sum(report.objective for report in reports),
        gap=max(report.gap for report in reports),
        nonzeros=sum(report.nonzeros for report in reports),
        max_delay=max(report.max_delay for report in reports),
    )


@dataclass(frozen=True)
class SparsePoint:
    size: int
    indices: np.ndarray  # of the non-zeros
    values: np.ndarray

    @classmethod
    def of(cls, point: np.ndarray) -> "SparsePoint":
        indices = np.flatnonzero(point != 0)
        return cls(len(point), indices, point[indices])

    def dense(self) -> np.ndarray:
        point = np.zeros(self.size)
        point[self.indices] = self.values
        return point


@dataclass(frozen=True)
class Snapshot:
    """All that a run needs to go on, with any number of workers: each λᵢ follows from the point, as −∇fᵢ."""

    iterations: int
    points: tuple[SparsePoint, ...]  # the best one of each solve so far
    state: CheckpointState | None = None  # for a hinge, whose λᵢ do not, and for a cross-validation


@dataclass(frozen=True)
class Each:
    """The figures of each of several targets."""

    alphas: np.ndarray
    objectives: np.ndarray
    gaps: np.ndarray
    iterations: np.ndarray

    @classmethod
    def of(cls, *figures: Any) -> "Each":
        return cls(*map(np.array, figures))

    @classmethod
    def unsolved(cls, alphas: np.ndarray) -> "Each":
        return cls(
            alphas.copy(), np.full(len(alphas), np.inf), np.full(len(alphas), np.inf), np.zeros(len(alphas), np.int64)
        )

    def __getitem__(self, targets: Any) -> "Each":
        return Each(*(figures[targets] for figures in vars(self).values()))

    def __setitem__(self, targets: Any, other: "Each") -> None:
        for figures, new in zip(vars(self).values(), vars(other).values(), strict=True):
            figures[targets] = new


@dataclass(frozen=True)
class Model:
    """A linear model in the data's own units."""

    coef: np.ndarray  # (features,), or (outputs, features) where there are several
    intercept: np.ndarray  # (), or (outputs,)
    classes: tuple[float, ...] | tuple[str, ...] | None  # sorted; of two, the last is positive
    feature_names: list[str]
    loss: str
    link: str  # the loss's, so that predicting needs neither the loss nor torch
    targets: tuple[str, ...] = field(default=(), kw_only=True)  # their names, if each output is a target of its own


@dataclass(frozen=True)
class Selection:
    """What cross-validation saw. With several targets, the arrays have a last axis for them, and no path is kept."""

    alphas: np.ndarray  # descending
    losses: np.ndarray  # (folds, alphas): the mean loss on the held-out rows
    coefs: "csr_array | None"  # (alphas, outputs × features): the path on all rows
    scores: dict[str, float] | None = None  # of the chosen alpha: rows, and r2, or accuracy and for two classes auc
    weights: np.ndarray | None = None  # (folds,): how much each counts, unless all do equally


@dataclass(frozen=True)
class Result:
    report: Report
    alpha: float
    model: Model
    selection: Selection | None = None
    each: Each | None = None  # with several targets, whose median alpha is `alpha`


@dataclass(frozen=True)
class Fit:
    """A result, before its columns and classes have their names."""

    report: Report
    alpha: float
    coef: np.ndarray
    intercept: np.ndarray
    selection: Selection | None = None
    each: Each | None = None

    def named(
        self,
        loss: str,
        link: str,
        classes: tuple[float, ...] | tuple[str, ...] | None,
        names: list[str],
        targets: tuple[str, ...] = (),
    ) -> Result:
        model = Model(self.coef, self.intercept, classes, names, loss, link, targets=targets)
        return Result(self.report, self.alpha, model, self.selection, self.each)


@dataclass(frozen=True)
class PathPoint:
    report: Report
    alpha: float
    coef: "csr_array | np.ndarray"  # (outputs, features); sparse if it is large and on a path
    intercept: np.ndarray
    each: Each | None = None

    def fit(self) -> Fit:
        coef = self.coef if isinstance(self.coef, np.ndarray) else self.coef.toarray()
        if len(coef) == 1:
            return Fit(self.report, self.alpha, coef[0], self.intercept.reshape(()))
        return Fit(self.report, self.alpha, coef, self.intercept, each=self.each)
