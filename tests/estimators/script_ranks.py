"""What each of three ranks runs in test_script.py. It saves what it got, for the test to judge."""

import json
import os
import signal
import sys
import threading
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_svmlight_file, make_classification, make_regression
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit, TimeSeriesSplit
from sklearn.multiclass import OneVsRestClassifier

from tests.reference import FOLDER, optimum
from tests.transport.strict_nccl import StrictOptions
from torch_adadmm import (
    ElasticNet,
    ElasticNetCV,
    Lasso,
    LassoCV,
    LinearSVC,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    SparseClassifier,
    SparsePCA,
    SparseRegressor,
)
from torch_adadmm.run.groups import script

X, Y = make_regression(150, 8, n_informative=4, noise=5, random_state=0)
POINTS, LABELS = make_classification(150, 8, n_informative=5, n_classes=3, random_state=0)
POINTS, LABELS = POINTS[LABELS.argsort()], np.sort(LABELS)
WORDS, WEIGHTS = np.array(["ant", "bumblebee", "cat"])[LABELS], np.random.default_rng(0).uniform(size=150)
EVEN, FIRST_EMPTY, LAST_EMPTY, TINY = (0, 50, 100, 150), (0, 0, 45, 150), (0, 110, 150, 150), (0, 147, 148, 150)


def mean_margin(model, x, y):
    return np.mean(model.predict_proba(x)[np.arange(len(y)), y])


# An estimator, the arguments of its fit on all rows, and where those are cut.
FITS = {
    "lasso": (Lasso(2), (X, Y), EVEN),
    "lasso without rows on rank 0": (Lasso(2), (sparse.csr_array(X), Y, WEIGHTS), FIRST_EMPTY),
    "two targets": (ElasticNet(0.5), (X, np.c_[Y, -Y]), LAST_EMPTY),
    "a rank without weight": (Lasso(2), (X, Y, np.r_[np.zeros(50), WEIGHTS[50:]]), EVEN),
    "the paper's": (Lasso(2, rho=0.3, tau=3), (torch.tensor(X), torch.tensor(Y)), EVEN),
    "words, balanced": (LogisticRegression(class_weight="balanced"), (POINTS, WORDS, WEIGHTS), FIRST_EMPTY),
    "a class on each rank": (LogisticRegression(l1_ratio=1), (POINTS, LABELS), EVEN),
    "frame": (LinearSVC(), (pd.DataFrame(POINTS, columns=list("abcdefgh")), LABELS > 0), LAST_EMPTY),
    "pca": (SparsePCA(2, alpha=0.1), (POINTS + 3,), LAST_EMPTY),
    "lasso by groups": (LassoCV(alphas=6, cv=GroupKFold(3)), (X, Y, WEIGHTS, np.tile(list("abcde"), 30)), FIRST_EMPTY),
    "auc": (LogisticRegressionCV(Cs=[1e-3, 0.1], cv=3, scoring="roc_auc"), (POINTS, LABELS == 1), TINY),
    "own scorer": (LogisticRegressionCV(Cs=[1e-3, 1], cv=3, scoring=mean_margin), (POINTS, LABELS), LAST_EMPTY),
    "ridge": (Ridge([3, 30]), (X, np.c_[Y, -Y], WEIGHTS), FIRST_EMPTY),
    "labels, of which each rank lacks some": (SparseClassifier(alpha=0.01), (POINTS, np.eye(3)[LABELS]), LAST_EMPTY),
    "an alpha for each": (
        SparseRegressor(alpha="cv", l1_ratio=0.0, folds=KFold(2), path_length=4),
        (X, np.c_[Y, WEIGHTS]),
        FIRST_EMPTY,
    ),
    "two ratios": (ElasticNetCV(l1_ratio=[0.5, 1], alphas=2, cv=2), (X, Y), TINY),
    "exposure, by groups": (
        SparseRegressor("poisson", alpha="cv", folds=3, path_length=2, path_ratio=0.1),
        (POINTS, LABELS, {"exposure": 1 + WEIGHTS, "groups": np.repeat(["c", "a", "bb"], [60, 50, 40])}),
        FIRST_EMPTY,
    ),
    "offset, in time": (
        SparseClassifier(alpha="cv", folds=TimeSeriesSplit(2), path_length=2, path_ratio=0.1),
        (X, Y > 0, {"offset": WEIGHTS}),
        LAST_EMPTY,
    ),
}
FOUND = (
    "loss_path_",
    "coef_",
    "intercept_",
    "classes_",
    "components_",
    "mean_",
    "alpha_",
    "mse_path_",
    "C_",
    "feature_names_in_",
)


def findings(model):
    found = {name: np.asarray(getattr(model, name)).tolist() for name in FOUND if hasattr(model, name)}
    return found | {"scores": [table.tolist() for table in getattr(model, "scores_", {}).values()]}


def tight(model):
    return clone(model).set_params(tol=1e-12)


def fit_rows(model, arguments, rows=slice(None)):
    """A dict at the end holds the arguments that go by name."""
    *placed, named = arguments if isinstance(arguments[-1], dict) else (*arguments, {})
    return model.fit(*(values[rows] for values in placed), **{name: values[rows] for name, values in named.items()})


def fit_share(rank, model, arguments, cuts):
    return findings(fit_rows(tight(model).set_params(transport="torchrun"), arguments, slice(*cuts[rank : rank + 2])))


def lasso(x=X, y=Y, weights=None, **parameters):
    return Lasso(transport="torchrun", **parameters).fit(x, y, weights)


def classify(labels):
    return LogisticRegression(transport="torchrun").fit(POINTS, labels)


def each_label(flags):
    with warnings.catch_warnings(action="ignore"):
        return OneVsRestClassifier(LogisticRegression(transport="torchrun")).fit(POINTS, flags)


def failing_scorer(*_):
    raise KeyError("no such score")


# The rank at fault, what it calls, what the others call, and the start of the error on all.
FAULTS = {
    "NaN": (2, lambda: lasso(X * np.nan), lasso, "InputError: On rank 2:"),
    "NaN on rank 0": (0, lambda: lasso(X * np.nan), lasso, "InputError: On rank 0:"),
    "NaN in y": (1, lambda: lasso(y=Y * np.nan), lasso, "InputError: On rank 1: Input y contains NaN"),
    "short y": (0, lambda: lasso(y=Y[1:]), lasso, "InputError: On rank 0: X and y have inconsistent"),
    "no X": (1, lambda: lasso(None), lasso, "InputError: On rank 1:"),
    "weights": (1, lambda: lasso(weights=-WEIGHTS), lasso, "InputError: On rank 1: sample_weight holds a negative"),
    "width": (0, lambda: lasso(X[:, 1:]), lasso, "InputError: On rank 0: X has 7 columns, where rank 1 has 8"),
    "names": (
        2,
        lambda: lasso(pd.DataFrame(X, columns=list("abcdefhg"))),
        lambda: lasso(pd.DataFrame(X, columns=list("abcdefgh"))),
        'InputError: On rank 2: X has the column "h" where rank 0 has "g"',
    ),
    "alpha": (1, lambda: lasso(alpha=2), lasso, "InputError: The ranks make different calls: rank 1 has alpha=2"),
    "device": (2, lambda: lasso(device="tpu"), lasso, "InputError: On rank 2: device=tpu is unknown"),
    "labels": (1, lambda: classify(WORDS), lambda: classify(LABELS), "InputError: On rank 1: y holds words"),
    "offset": (
        1,
        lambda: SparseRegressor(transport="torchrun").fit(X, Y, offset=WEIGHTS),
        lambda: SparseRegressor(transport="torchrun").fit(X, Y),
        "InputError: Of the ranks 1 and 0, only one gives offset",
    ),
    "one rank's folds": (
        None,
        None,
        lambda: SparseRegressor(alpha="cv", folds=PredefinedSplit(np.arange(150) % 3), transport="torchrun").fit(X, Y),
        "InputError: The folds cover only the first 150 of the 450 rows",
    ),
    "out of step": (
        1,
        lambda: each_label(LABELS[:, None] == [-1, 1]),
        lambda: each_label(LABELS[:, None] == [0, 1]),
        "InputError: The ranks are out of step: rank 1 fits the label 1 while rank 0 fits the label 0",
    ),
    "one class": (None, None, lambda: classify(0 * LABELS), "InputError: y holds only one class"),
    "no rows": (None, None, lambda: lasso(X[:0], Y[:0]), "InputError: No rank has any rows"),
    "scorer": (
        1,
        lambda: LogisticRegressionCV(Cs=2, scoring=failing_scorer, transport="torchrun").fit(POINTS, LABELS),
        lambda: LogisticRegressionCV(Cs=2, scoring=mean_margin, transport="torchrun").fit(POINTS, LABELS),
        "RunError: Rank 1 raised KeyError: 'no such score'",
    ),
}


def outcome(call):
    try:
        call()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "no error"


def sorted_rows():
    """Sorted by label, with the penalty's weight: a9a where it is at hand."""
    if not (FOLDER / "a9a").exists():
        return sparse.csr_array(POINTS), np.where(LABELS > 0, 1.0, -1.0), 0.01
    x, y = load_svmlight_file(FOLDER / "a9a")
    return x[y.argsort(kind="stable")], np.sort(y), optimum("a9a/logistic")["alpha"]


def twice_beside_a_group(rank):
    x, y, alpha = sorted_rows()
    own = np.array_split(np.arange(len(y)), 3)[rank]
    dist.init_process_group("gloo")
    model = LogisticRegression(C=1 / (alpha * len(y)), l1_ratio=1, tol=1e-8, transport="torchrun")
    found, total = [findings(model.fit(x[own], y[own])) for _ in range(2)], torch.tensor(rank + 1)
    dist.all_reduce(total)
    dist.destroy_process_group()
    return {"models": found, "total": int(total)}


def over_nccl():
    """The mock of NCCL carries every tensor, and there is no GPU to check for."""
    made = []

    class Options(StrictOptions):
        def payload_group(self, *arguments):
            made.append(arguments)
            return super().payload_group(*arguments)

    options = Options(script.CODEC, nccl_from=1)
    with (
        mock.patch.object(script, "_options", lambda: options),
        mock.patch("torch_adadmm.run.checks.check_devices"),
        mock.patch("torch_adadmm.run.worker.node.check_devices"),
        mock.patch("tests.transport.strict_nccl.WATCHDOG_SECONDS", 60),
    ):
        outcome(lambda: lasso(alpha=-1))  # the next call makes new links
        models = [findings(lasso(alpha=2, tol=1e-12, backend=backend)) for backend in ("nccl", "gloo", "nccl")]
    return {"models": models, "groups": len(made)}


def on_one_node(rank, folder):
    threads = torch.get_num_threads()
    found = {"fits": {name: fit_share(rank, *case) for name, case in FITS.items()}}
    found["faults"] = {name: outcome(odd if rank == at else usual) for name, (at, odd, usual, _) in FAULTS.items()}
    kinds = [X.astype(np.float32), sparse.csr_array(X), torch.tensor(X)]
    found["mixed"] = findings(lasso(kinds[rank], alpha=2, tol=1e-12, log_dir=folder / "board"))
    found["group"] = twice_beside_a_group(rank)
    found["left"] = [torch.get_num_threads() - threads, torch.is_inference_mode_enabled(), threading.active_count()]
    found["nccl"] = over_nccl()
    return found


def on_two_nodes(rank, folder):
    """Rank 2 has a node to itself, so torchrun does not end the others when it dies."""
    found = {"group": twice_beside_a_group(rank)}
    if rank == 2:
        save(found, rank, folder)
        threading.Thread(target=lambda: (time.sleep(1), os.kill(os.getpid(), signal.SIGKILL))).start()
    return found | {"death": outcome(lambda: lasso(rho=1e6, tol=0, max_iter=10**9))}


def save(found, rank, folder):
    (folder / f"{rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    rank, folder = int(os.environ["RANK"]), Path(sys.argv[2])
    save(globals()[sys.argv[1]](rank, folder), rank, folder)
    if sys.argv[1] == "on_two_nodes":  # as a script that did not catch it would, once both have saved
        time.sleep(1)
        sys.exit(1)
