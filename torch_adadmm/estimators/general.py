"""What SparseRegressor and SparseClassifier share: their parameters are the `problem.*` keys of the command line."""

from collections.abc import Collection, Sequence
from dataclasses import fields, replace
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import torch
from sklearn.base import is_classifier

from torch_adadmm.data import Rows
from torch_adadmm.data.roles import says_nothing
from torch_adadmm.errors import InputError
from torch_adadmm.estimators.agreement import all_or_none
from torch_adadmm.estimators.base import AdmmEstimator
from torch_adadmm.estimators.inputs import on_host, row_offsets, target_names
from torch_adadmm.estimators.routing import Router
from torch_adadmm.estimators.splits import group_numbers, make_folds, with_unused
from torch_adadmm.losses import LOSSES
from torch_adadmm.problems.linear.feature_split import fit_feature_split
from torch_adadmm.problems.selection.choice import fit_supervised
from torch_adadmm.run.groups.process_group import ProcessGroup
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.result import Fit
from torch_adadmm.run.settings import ProblemSettings, Settings, check_choice

KEYS = {key.name: key.default for key in fields(ProblemSettings)}
PATH = ("alphas_", "loss_path_", "coef_path_")
Outcome = tuple[Fit, Sequence[Any]]  # with the values of PATH, after a cross-validation


class General(Router, AdmmEstimator):
    loss: str
    alpha: Any
    alpha_: Any
    objective_: Any
    dual_gap_: Any
    n_iter_: Any
    folds: Any
    warm_start: bool
    nonzeros: int | None = None  # the pickles of earlier releases lack it

    def _splitter(self) -> Any:
        return self.folds

    def _check_loss(self, name: Any, *, classifies: bool, otherwise: str) -> None:
        """`otherwise` is the way out for a loss of the other kind."""
        kinds = {key: kind.classifies for key, kind in LOSSES.items() if kind.supervised}
        own = [key for key, kind in kinds.items() if kind == classifies]
        if name not in own and name in list(kinds):
            raise InputError(f"loss={name!r} is {otherwise}, or one of {', '.join(own)}.")
        check_choice("loss", name, *own)

    def _keys(self) -> dict[str, Any]:
        given = {name: on_host(value) for name, value in vars(self).items() if name in KEYS}
        return {name: _listed(value) if KEYS[name] == () else value for name, value in given.items()}

    def _with_offsets(self, group: ProcessGroup, rows: Rows, offset: Any, exposure: Any) -> Rows:
        count = len(rows.target)
        given = [
            group.combine(values is not None if count else None, partial(all_or_none, name))
            for name, values in (("offset", offset), ("exposure", exposure))
        ]
        if not any(given):
            return rows
        if not count:
            return replace(rows, offsets=np.empty(0))
        idle = says_nothing(None if is_classifier(self) else rows.target, rows.weights)
        return replace(rows, offsets=row_offsets(offset, exposure, count, fitting=True, idle=idle)).exposed()

    def _solve(
        self,
        group: ProcessGroup,
        rows: Rows,
        classes: Sequence[object],
        start: Sequence[np.ndarray],
        for_splitter: dict[str, Any],
        **overrides: Any,
    ) -> Outcome:
        problem, selects = self._keys() | overrides, isinstance(self.alpha, str) and self.alpha == "cv"
        names = target_names(rows.target)
        if not (selects or self.alpha is None or isinstance(self.alpha, Number)):
            raise InputError(f'alpha must be a number, None or "cv", not {self.alpha!r}.')
        if isinstance(self.folds, Number):
            groups = group_numbers(group, for_splitter.get("groups"), len(rows.target))
            rows = replace(rows, groups=groups if selects else None)
        elif selects:
            _check_splitter(self.folds)
            stratified, y = bool(classes) and not names, rows.target
            y = y[:, :0] if names and group.spans_ranks else y  # so many columns need not travel
            training, held_out = make_folds(group, self.folds, y, for_splitter, stratified=stratified)
            rows = replace(rows, training=with_unused(training, held_out))
        if not isinstance(self.folds, Number):
            del problem["folds"]
        with self._workers(group, rows, start if self.warm_start and not selects else (), **problem) as working:
            worker_group, settings = working
            fit, path = worker_group.lead(partial(_fit, settings, classes, names))
            worker_group.observer.chosen(fit.report)
        return fit, path

    def _report(self, fit: Fit, path: Sequence[Any]) -> None:
        report = fit.report
        self.alpha_, self.objective_, self.n_iter_ = float(fit.alpha), report.objective, report.iterations
        self.dual_gap_, self.certificate_ = report.gap, report.certificate
        if each := fit.each:
            self.alpha_, self.objective_, self.dual_gap_, self.n_iter_ = vars(each).values()
        for name in PATH:
            self.__dict__.pop(name, None)
        self.__dict__.update(zip(PATH, path, strict=False))


def shifted(scores: Any, offset: Any, exposure: Any, each: bool) -> Any:
    """With `each`, the columns of the scores are targets, which all take the same offset."""
    if (offsets := row_offsets(offset, exposure, len(scores), fitting=False)) is None:
        return scores
    if scores.ndim > 1 and not each:
        raise InputError(f"An offset or an exposure needs two classes, not {scores.shape[1]}. Leave it out.")
    offsets = offsets[:, None] if scores.ndim > 1 else offsets
    return scores + (scores.new_tensor(offsets) if isinstance(scores, torch.Tensor) else offsets)


def _check_splitter(folds: Any) -> None:
    if isinstance(folds, Collection) and any(map(np.isscalar, on_host(folds))):
        raise InputError("folds takes a number or a splitter. For each row's fold, use scikit-learn's PredefinedSplit.")


def _listed(value: Any) -> tuple[Any, ...]:
    """As objects, so that a wrong entry stays what it was for the message."""
    return () if value is None else tuple(np.asarray(value, object).ravel().tolist())


def _fit(settings: Settings, classes: Sequence[object], names: Sequence[str], cluster: Cluster) -> Outcome:
    """A Selection does not travel between ranks, so its arrays go beside the fit."""
    if settings.problem.split == "features":
        return fit_feature_split(cluster, settings, classes), ()
    if (seen := (fit := fit_supervised(cluster, settings, classes, names)).selection) is None:
        return fit, ()
    return replace(fit, selection=None), (seen.alphas.T, seen.losses.T, *([] if names else [seen.coefs]))
