"""Checks what a caller passes to an estimator. A torch tensor stays one, on its device."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from torch_adadmm.data.roles import EXPOSURE, OFFSET, total_offsets
from torch_adadmm.errors import InputError
from torch_adadmm.estimators.agreement import common_columns, same_outputs
from torch_adadmm.linalg.matrices.build import as_tensor, is_half
from torch_adadmm.linalg.matrices.dense import DenseMatrix
from torch_adadmm.run.groups.process_group import ProcessGroup


def on_host(values: Any) -> Any:
    """numpy has no bfloat16, and scipy no half precision at all."""
    if getattr(values, "dtype", None) is not None and str(values.dtype) == "bfloat16":
        return np.asarray(values, np.float32)
    if not isinstance(values, torch.Tensor):
        return values
    values = values.detach().cpu()
    values = values.float() if is_half(values) else values
    if values.layout == torch.strided:
        return values.numpy()
    entries = values.to_sparse_coo().coalesce()
    return sparse.csr_array((entries.values().numpy(), tuple(entries.indices().numpy())), tuple(values.shape))


def dense(coef: Any) -> np.ndarray:
    return coef.toarray() if sparse.issparse(coef) else coef


def require_finite(x: Any) -> None:
    """A NaN or an infinity shows in the least or the greatest value, which take no memory to find."""
    if sparse.issparse(x):
        is_finite = np.isfinite(x.data).all()
    else:
        values = x.values() if getattr(x, "is_sparse_csr", False) else as_tensor(x)
        is_finite = not values.numel() or torch.stack(values.aminmax()).isfinite().all()
    if not is_finite:
        raise InputError("X holds NaN or infinity. Correct them.")


def linear_scores(x: Any, weights: np.ndarray, offset: Any) -> Any:
    """X·weights + offset, as a tensor if X is one. Half precision is multiplied in double, a block at a time."""
    if is_half(x):
        rows = as_tensor(x)
        products = DenseMatrix(rows).times(torch.tensor(weights.T, dtype=torch.float64, device=rows.device), True)
        scores = products.t() + products.new_tensor(offset)
        return scores if isinstance(x, torch.Tensor) else scores.numpy()
    if isinstance(x, torch.Tensor):
        return x @ x.new_tensor(weights) + x.new_tensor(offset)
    return x @ weights + offset


def training_features(group: ProcessGroup, estimator: BaseEstimator, x: Any) -> Any:
    if not group.spans_ranks:
        return features(estimator, x, fitting=True)
    empty = not (x.shape[0] if getattr(x, "shape", ()) else len(x))
    return common_columns(group, estimator, None if empty else features(estimator, x, fitting=True))


def features(estimator: BaseEstimator, x: Any, *, fitting: bool) -> Any:
    """In a fit, the workers find NaN and infinity in passing, which spares a pass over the data."""
    is_tensor = isinstance(x, torch.Tensor)
    stays_sparse = is_tensor and x.layout != torch.strided and fitting and x.is_cuda and x.ndim == 2
    if stays_sparse or (is_tensor and x.layout == torch.strided) or (isinstance(x, np.ndarray) and is_half(x)):
        if x.ndim != 2 or 0 in x.shape or (is_tensor and x.is_complex()):
            raise InputError(f"X must be a real matrix with a row for each sample, not of shape {tuple(x.shape)}.")
        x = x.detach() if is_tensor else x.copy() if min(x.strides) < 0 else x
        x = x.to_sparse_csr() if stays_sparse else x
        x = x if not is_tensor or (x.is_floating_point() and x.itemsize > 1) else x.double()
        if not fitting:
            require_finite(x)
        validate_data(estimator, x, reset=fitting, skip_check_array=True)
        return x
    types = [np.float64, np.float32]
    if fitting and type(x) is np.ndarray and x.ndim == 2 and x.size and x.dtype in types:
        # This is all that validate_data would do, and that takes a tenth of a small fit.
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = x.shape[1]
    else:
        x = validate_data(
            estimator, on_host(x), reset=fitting, accept_sparse="csr", dtype=types, ensure_all_finite=not fitting
        )
    return x.copy() if isinstance(x, np.ndarray) and min(x.strides) < 0 else x  # torch takes no negative stride


def targets(estimator: BaseEstimator, y: Any, rows: int, *, numeric: bool) -> np.ndarray:
    if y is None:
        raise InputError(f"{type(estimator).__name__} requires y to be passed, but the target y is None.")
    y = on_host(y)
    if not rows and not len(y):  # a rank may have none
        return np.empty(0)
    plain = isinstance(y, np.ndarray) and y.ndim == 1 and y.dtype.kind in "fiub" and np.isfinite(y).all()
    if not plain:
        y = check_array(y, ensure_2d=False, dtype=np.float64 if numeric else None, input_name="y")
        y = column_or_1d(y, warn=True)
    if len(y) != rows:
        raise InputError(f"X and y have inconsistent numbers of samples: {rows} and {len(y)}.")
    return y.astype(np.float64, copy=False) if numeric else y


def several_targets(group: ProcessGroup, estimator: BaseEstimator, y: Any, rows: int) -> np.ndarray:
    """Numbers: (rows, targets) in their own type if y has several columns, and else (rows,)."""
    y = None if y is None else np.asarray(dense(on_host(y)))
    count = group.combine(columns_of(y) if rows else None, same_outputs)
    if count == 1:
        return targets(estimator, y[:, 0] if y is not None and y.ndim == 2 else y, rows, numeric=True)
    if not rows:
        return np.empty((0, count))
    if y.dtype.kind not in "fiub" or not y.dtype.isnative or y.itemsize > 8 or min(y.strides) < 0:
        y = check_array(y, dtype=np.float64, input_name="y", copy=True)
    if len(y) != rows:
        raise InputError(f"X and y have inconsistent numbers of samples: {rows} and {len(y)}.")
    if y.dtype.kind == "f" and not np.isfinite([y.min(), y.max()]).all():
        raise InputError("y holds NaN or infinity. Correct them.")
    return y.astype(np.float64) if y.dtype.kind == "u" and y.itemsize > 1 else y


def columns_of(y: Any) -> int:
    shape = getattr(y, "shape", None) or np.asarray(y).shape
    return max(1, shape[1]) if len(shape) == 2 else 1


def target_names(y: np.ndarray) -> list[str]:
    """For messages. One target has none."""
    return list(map(str, range(y.shape[1]))) if y.ndim > 1 else []


def row_weights(group: ProcessGroup, weights: Any, rows: int) -> np.ndarray | None:
    weights = None if weights is None else _checked_weights(weights, rows)
    group.combine(rows > 0 if weights is None else bool(weights.any()), _need_weight)
    return weights


def _need_weight(positive: list[bool]) -> None:
    if not any(positive):
        raise InputError("Every sample weight is zero. Make some of them positive.")


def _checked_weights(weights: Any, rows: int) -> np.ndarray:
    weights = _for_each_row("sample_weight", weights, rows)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("sample_weight holds a negative value, NaN or infinity. Correct it.")
    return weights


def _for_each_row(name: str, given: Any, rows: int) -> np.ndarray:
    """One number stands for all."""
    try:
        values = np.asarray(on_host(given), np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold a number for each row: {error}") from None
    if values.shape not in ((), (rows,)):
        raise InputError(f"{name} has the shape {values.shape}, and X has {rows} rows. Give one for each.")
    return np.full(rows, values)


def row_offsets(
    offset: Any, exposure: Any, rows: int, *, fitting: bool, idle: np.ndarray | bool = False
) -> np.ndarray | None:
    """offset + log(exposure). A new row may have an exposure of 0, and so may an `idle` one."""
    given = {OFFSET: offset, EXPOSURE: exposure}
    columns = {role: _for_each_row(role.name, values, rows) for role, values in given.items() if values is not None}
    for role, values in columns.items():
        if (wrong := ~np.isfinite(values) | role.forbids(values, fitting, idle)).any():
            raise InputError(f"{role.name} is {values[wrong][0]:g} in row {wrong.argmax()}. {role.advice(fitting)}")
    return total_offsets(columns)
