"""A saved model, for use from Python."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from torch_adadmm.data.layout import Layout
from torch_adadmm.data.roles import EXPOSURE, OFFSET
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.model import FIRST_RELEASE_LINKS, find_model, read_saved
from torch_adadmm.prediction import links
from torch_adadmm.prediction.frames import encode_frame
from torch_adadmm.prediction.module import linear_module
from torch_adadmm.prediction.offsets import offsets_of
from torch_adadmm.run.result import Model


def load_model(path: str | os.PathLike[str]) -> "SavedModel":
    """The model of an `adadmm` run, from the run's folder or its model.npz. Raises InputError if there is none."""
    model, layout = read_saved(find_model(Path(path).expanduser()))
    return SavedModel(model, layout)


class SavedModel:
    """Predicts for arrays, sparse matrices and DataFrames. The columns of a DataFrame are found by name.

    A DataFrame holds text columns as the training file did. A matrix holds their indicators instead.

    A model that was trained with data.offset or data.exposure needs them for new rows: as that column of a DataFrame,
    or as `offset=` and `exposure=`, each one number or one for every row.

    Attributes:
        coef_: (features,), or (outputs, features) for more than two classes or several components.
        intercept_: (), or (outputs,).
        classes_: the sorted labels, or None if the model is no classifier.
        feature_names_in_: (features,).
        targets_: the names of several targets, each of which is an output, or else None.
    """

    targets_: np.ndarray | None = None  # the pickles of earlier releases lack it

    def __init__(self, model: Model, layout: Layout) -> None:
        self.coef_, self.intercept_, self.loss, self.link = model.coef, model.intercept, model.loss, model.link
        self.classes_ = None if model.classes is None else _label_array(np.array(model.classes))
        self.feature_names_in_ = np.array(model.feature_names, dtype=object)
        self.n_features_in_ = len(model.feature_names)
        self.targets_ = np.array(model.targets, dtype=object) if model.targets else None
        self._layout = layout

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"link": FIRST_RELEASE_LINKS.get(state["loss"], "identity")} | state)

    def __repr__(self) -> str:
        return f"<SavedModel: {self.loss} loss, {self.n_features_in_:,} features>"

    def decision_function(self, X: Any, *, offset: Any = None, exposure: Any = None) -> np.ndarray:
        """x·w + b + offset + log(exposure) for each row: (rows,), or (rows, outputs)."""
        features = self._features(X)
        offsets = offsets_of(X, features.shape[0], self._layout, {OFFSET: offset, EXPOSURE: exposure})
        scores = links.scores_of(features, self.coef_, self.intercept_, offsets)
        if self._layout.exposure is not None and self.classes_ is None:
            links.check_exposed(scores, self.link, "X")
        return scores

    def predict(self, X: Any, *, offset: Any = None, exposure: Any = None) -> np.ndarray:
        """The labels of a classifier, the values of a regression, or the scores of sparse PCA."""
        scores = self.decision_function(X, offset=offset, exposure=exposure)
        if self.classes_ is None:
            return links.values(scores, self.link)
        return self.classes_[links.class_indices(scores) if self.targets_ is None else (scores > 0) * 1]

    def predict_proba(self, X: Any, *, offset: Any = None, exposure: Any = None) -> np.ndarray:
        """(rows, classes), in the order of `classes_`. For proportions, of a failure and of a success.

        With several targets it is (rows, targets): of a 1 for each.
        """
        if self.link != "logit":
            raise InputError(f"A model with the {self.loss} loss has no probabilities. Use decision_function.")
        scores = self.decision_function(X, offset=offset, exposure=exposure)
        return links.probabilities(scores) if self.targets_ is None else links.values(scores, self.link)

    def to_module(self, device: Any = None, dtype: Any = None) -> Any:
        """A torch.nn.Linear that gives x·w + b for a matrix. Its type is torch's default, unless one is given."""
        return linear_module(self.coef_, self.intercept_, device, dtype)

    def _features(self, X: Any) -> Any:
        if hasattr(X, "columns"):
            X = encode_frame(X, self._layout, self.feature_names_in_.tolist())
        if (torch := sys.modules.get("torch")) and isinstance(X, torch.Tensor):
            X = X.detach().cpu().double().numpy()
        try:
            X = sparse.csr_array(X, dtype=np.float64) if sparse.issparse(X) else np.asarray(X, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"X must hold numbers only: {error}.") from None
        any_width = self._layout.format == "libsvm" and sparse.issparse(X)
        if any_width and X.ndim == 2 and X.shape[1] != self.n_features_in_:
            X = X.copy()  # a matrix from a LIBSVM file is only as wide as its own rows need
            X.resize(X.shape[0], self.n_features_in_)
        if X.ndim != 2 or X.shape[1] != self.n_features_in_:
            raise InputError(f"X has the shape {X.shape}, but the model needs (rows, {self.n_features_in_}).")
        if isinstance(X, np.ndarray) and self._layout.missing in ("mean", "zero"):
            X = np.where(np.isnan(X), np.pad(self._layout.fills, (0, X.shape[1] - len(self._layout.fills))), X)
        if not np.isfinite(X.data if sparse.issparse(X) else X).all():
            raise InputError("X holds NaN or infinity. Fill those cells, or leave their rows out.")
        return X


def _label_array(labels: np.ndarray) -> np.ndarray:
    whole = labels.dtype.kind == "f" and ((labels == labels.round()) & (abs(labels) < 2**53)).all()
    return labels.astype(np.int64) if whole else labels
