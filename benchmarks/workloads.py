"""Whole tasks beside a peer. They have no single optimum, so each side runs at its defaults and is scored."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, special
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold

from benchmarks import generators
from benchmarks.problems import QUANTILE, Matrix, load
from benchmarks.runner import PEERS_PYTHON, ROOT
from benchmarks.studies.study import Table
from benchmarks.timing import repeated
from benchmarks.workloads_child import FOLDS, adelie_cv, highs_cv, plain_pca
from torch_adadmm import SparseClassifier, SparsePCA, SparseRegressor

COMPONENTS = 3
FRESH_ROWS = 300_000

_START_SECONDS = 300


@dataclass(frozen=True)
class Effort:
    repeats: int
    limit: float  # seconds after which a fit is not repeated
    log: Path  # takes what the peers print


@dataclass(frozen=True)
class Outcome:
    seconds: float
    score: float


@dataclass(frozen=True)
class Race:
    workload: str
    peer: str
    scored_by: str
    ours: Outcome
    theirs: Outcome

    def row(self) -> list[str | float]:
        times = [self.ours.seconds, self.theirs.seconds, self.ours.seconds / self.theirs.seconds]
        return [self.workload, self.peer, *times, self.scored_by, f"{self.ours.score:.5g}", f"{self.theirs.score:.5g}"]


def table(folder: Path, effort: Effort) -> Table:
    SparseRegressor(alpha="cv").fit(*generators.noisy_plane(50, 2))  # pays for lazy imports
    races = [many_levels(effort), fused_quantile(effort)]
    try:
        news = load("news20", folder).x
    except FileNotFoundError:
        print(f"Leaving out sparse_pca: {folder} has no news20.bz2.", file=sys.stderr)
    else:
        races.append(sparse_pca(effort, news))
    return Table(
        f"Whole tasks at default settings. The median of {effort.repeats}, or of as many as fit into --limit.",
        ["workload", "peer", "ours, s", "the peer, s", "ours / peer", "scored by", "our score", "its score"],
        [race.row() for race in races],
    )


def many_levels(effort: Effort, rows: int = 9500, levels: int = 1000) -> Race:
    """Cross-validation of an L1 logistic model on standardised columns, nearly all of them one category's levels."""
    all_x, all_y = generators.shop_visits(rows + FRESH_ROWS, levels)
    x, y, fresh_x, fresh_y = all_x[:rows], all_y[:rows], all_x[rows:], all_y[rows:]
    seconds, model = _time_ours(lambda: SparseClassifier(alpha="cv", standardize=True, folds=FOLDS).fit(x, y), effort)
    ours = Outcome(seconds, log_loss(fresh_y, model.predict_proba(fresh_x)))
    seconds, found = _time_peer(adelie_cv, effort, x=x, y=y)
    theirs = Outcome(seconds, log_loss(fresh_y, special.expit(fresh_x @ found[:-1] + found[-1])))
    return Race("many_levels", "adelie's cross-validation", "log loss on fresh rows", ours, theirs)


def fused_quantile(effort: Effort, rows: int = 210, columns: int = 5, **keys: Any) -> Race:
    """Cross-validation of a quantile loss with the fused lasso. The peer gets the same folds and alphas."""
    x, y = generators.noisy_plane(rows, columns)
    keys |= {"penalty": "fused_lasso", "alpha": "cv", "quantile": QUANTILE, "folds": KFold(FOLDS)}
    seconds, model = _time_ours(lambda: SparseRegressor("quantile", **keys).fit(x, y), effort)
    ours = Outcome(seconds, np.nanmin(model.loss_path_.mean(1)))
    seconds, losses = _time_peer(highs_cv, effort, x=x, y=y, alphas=model.alphas_)
    return Race("fused_quantile", "HiGHS", "least held-out loss", ours, Outcome(seconds, losses.min()))


def sparse_pca(effort: Effort, x: Matrix) -> Race:
    """The peer's components are dense, so no others explain more."""

    def explained(components: np.ndarray) -> float:
        basis, _ = np.linalg.qr(components.T)
        return float((x @ basis).var(0).sum())

    seconds, model = _time_ours(lambda: SparsePCA(n_components=COMPONENTS).fit(x), effort)
    ours = Outcome(seconds, explained(model.components_))
    seconds, components = _time_peer(plain_pca, effort, x=x, components=COMPONENTS)
    theirs = Outcome(seconds, explained(components))
    return Race("sparse_pca", "scikit-learn's plain PCA", f"variance in {COMPONENTS} components", ours, theirs)


def _time_ours(fit: Callable[[], Any], effort: Effort) -> tuple[float, Any]:
    return repeated(fit, effort.repeats, effort.limit)


def _time_peer(peer: Callable[..., np.ndarray], effort: Effort, **arguments: Any) -> tuple[float, np.ndarray]:
    """Calls one of the child's functions in the peers' environment."""
    with tempfile.TemporaryDirectory(prefix="adadmm-benchmark-") as name, effort.log.open("ab") as log:
        folder = Path(name)
        for key, value in arguments.items():
            (sparse.save_npz if sparse.issparse(value) else np.save)(folder / key, value)
        command = [str(PEERS_PYTHON), "-m", "benchmarks.workloads_child", peer.__name__, name]
        command += [str(effort.repeats), str(effort.limit)]
        try:
            subprocess.run(command, cwd=ROOT, stdout=log, stderr=log, timeout=effort.limit + _START_SECONDS, check=True)
        except subprocess.SubprocessError as error:
            raise RuntimeError(f"The peer {peer.__name__} did not finish. See {effort.log}.") from error
        with np.load(folder / "answer.npz", allow_pickle=False) as answer:
            return answer["seconds"].item(), answer["result"]
