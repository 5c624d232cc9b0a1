"""The process in which the peer of a workload is timed. It reads its arguments from a folder, and answers there."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler

from benchmarks.linear_programs import DualProgram
from benchmarks.problems import QUANTILE, Matrix
from benchmarks.timing import repeated

FOLDS = 5


def adelie_cv(x: Matrix, y: np.ndarray) -> np.ndarray:
    """The coefficients of the unscaled columns, then the intercept.

    With a free intercept, scaling alone gives the model of standardised columns, and they stay sparse.
    """
    from adelie import cv_grpnet, glm, matrix

    scaler = StandardScaler(with_mean=False)
    scaled, family = matrix.sparse(scaler.fit_transform(x).tocsc(), method="naive"), glm.binomial(y)
    chosen = cv_grpnet(scaled, family, n_folds=FOLDS, seed=0, progress_bar=False)
    state = chosen.fit(scaled, family, progress_bar=False)
    return np.append(state.betas[-1].toarray().ravel() / scaler.scale_, state.intercepts[-1])


def plain_pca(x: Matrix, components: np.ndarray) -> np.ndarray:
    """The only other solver that takes sparse data forms the covariance matrix, which for text is far too large."""
    return PCA(components.item(), svd_solver="arpack", random_state=0).fit(x).components_


def highs_cv(x: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    """The mean held-out quantile loss of the fused lasso at each alpha. It refits at the best, as ours does."""
    identity = np.eye(x.shape[1])
    penalised = sparse.csr_matrix(np.vstack([identity, np.diff(identity, axis=0)]))

    def program(rows: np.ndarray) -> DualProgram:
        slopes = np.full(len(rows), QUANTILE - 1), np.full(len(rows), QUANTILE)
        return DualProgram(x[rows], y[rows], slopes, penalised)

    predictions = np.empty((len(y), len(alphas)))
    for train, held_out in KFold(FOLDS).split(x):
        fold = program(train)
        for position, alpha in enumerate(alphas):
            coef, intercept = fold.solve(alpha, "highs-ds")
            predictions[held_out, position] = x[held_out] @ coef + intercept
    targets = np.broadcast_to(y[:, None], predictions.shape)
    losses = mean_pinball_loss(targets, predictions, alpha=QUANTILE, multioutput="raw_values")
    program(np.arange(len(y))).solve(alphas[losses.argmin()], "highs-ds")
    return losses


PEERS: dict[str, Callable[..., np.ndarray]] = {peer.__name__: peer for peer in (adelie_cv, plain_pca, highs_cv)}


def measure(peer: str, folder: Path, repeats: int, limit: float) -> None:
    """Each argument is a file of its name: .npy if it is dense, and .npz if it is sparse."""
    arguments = {path.stem: np.load(path, allow_pickle=False) for path in folder.glob("*.npy")}
    arguments |= {path.stem: sparse.load_npz(path) for path in folder.glob("*.npz")}
    fit = partial(PEERS[peer], **arguments)
    fit()  # pays for lazy imports
    seconds, result = repeated(fit, repeats, limit)
    np.savez(folder / "answer.npz", seconds=seconds, result=result)


if __name__ == "__main__":
    measure(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]))
