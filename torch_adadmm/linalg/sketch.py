"""A Hessian from a sample of the rows, in single precision where that is safe. It serves the metric and the
preconditioner, so its error costs rounds and never accuracy."""

import torch
from torch import Tensor

from torch_adadmm.linalg.factor import shifted, try_cholesky
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.lazy import Lazy

ROWS_PER_COLUMN = 20, 200  # the least and the most
CHEAP = 5e7  # multiplications that are not worth saving
PASSES = 50  # the Hessian may cost as much as a dense one of this width; as much as one pass over the data
ONCE = 1.5  # times as much, for a Hessian that never changes
EXACT_WIDTH = 300  # below it, an exact quadratic and a closed form cost less than the passes that L-BFGS takes
SINGLE_CONDITION = 1e-4  # of the diagonal: a smaller eigenvalue is lost in single precision


def sample_size(features: Features, quadratic: bool) -> int | None:
    """None where the exact Hessian is the better buy."""
    rows, size = features.matrix.shape[0], features.size
    if not features.matrix.dense or rows * size**2 < CHEAP:
        return None
    if quadratic and (size < EXACT_WIDTH or rows < 2 * ROWS_PER_COLUMN[0] * size):
        return None
    affordable = PASSES * (ONCE if quadratic else 1) * rows / size
    return int(max(min(affordable, ROWS_PER_COLUMN[1] * size), ROWS_PER_COLUMN[0] * size, CHEAP / size**2))


def block_gram(features: Features, columns: Tensor, weights: Tensor, typical: Tensor) -> Tensor:
    """AᵀWA on some columns and the intercept, for a factor that is damped beyond the error of single precision."""
    if len(columns) < len(features.scale):
        features, typical = features.restricted(columns), typical[columns]
    rows, sample = ROWS_PER_COLUMN[0] * features.size, None
    if features.matrix.dense and 2 * rows < len(weights):
        sample, weights = Sketch(features, typical, rows).draw(weights, rows)
    gram = features.gram(weights, sample, single=True)
    return gram if gram.diagonal().isfinite().all() else features.gram(weights, sample)


class Sketch:
    def __init__(self, features: Features, typical: Tensor, rows: int, wider: "Sketch | None" = None) -> None:
        """The rows' sizes in a `wider` sketch serve this one too."""
        self._features, self._typical, self.rows, self._wider = features, typical, rows, wider
        self._single = features.size >= 100

    @Lazy
    def _sizes(self) -> Tensor:
        """A row that holds a rare column or an outlier is large in standard units, so it is nearly sure to be drawn."""
        if self._wider:
            return self._wider._sizes
        features = self._features
        scale = features.scale.square() / self._typical[: len(features.scale)]
        sizes = features.matrix.row_sizes(features.center, scale)
        return sizes + sizes.mean() / features.size + torch.finfo(sizes.dtype).tiny

    def gram(self, weights: Tensor, boost: float = 1.0) -> Tensor:
        """`boost` multiplies the size of the sample."""
        sample = None
        if boost * self.rows < len(weights):
            sample, weights = self.draw(weights, boost * self.rows)
        gram = self._features.gram(weights, sample, self._single)
        if self._single and not self._is_sound(gram):
            self._single = False
            gram = self._features.gram(weights, sample)
        return gram

    def draw(self, weights: Tensor, rows: float) -> tuple[Tensor, Tensor]:
        """Evenly spaced along the rows' running importance, with weights that leave the Hessian unbiased."""
        importance = weights * self._sizes
        chances = importance.mul_(rows / importance.sum().clamp(min=1e-300)).clamp_(max=1)
        # A shuffled order keeps the spacing from falling in step with a pattern in the rows.
        marks = chances[self._order].cumsum(0).add_(0.5).floor_()
        sample = self._order[marks.diff(prepend=marks.new_zeros(1)).nonzero()[:, 0]].sort().values
        return sample, weights[sample] / chances[sample]

    @Lazy
    def _order(self) -> Tensor:
        sizes = self._sizes
        if sizes.is_cpu:
            return torch.randperm(len(sizes), generator=torch.Generator().manual_seed(0))
        # By a hash of each row's number, as a shuffle from the host would be sent anew for every sketch.
        return torch.arange(len(sizes), dtype=sizes.dtype, device=sizes.device).sin_().mul_(1e6).frac_().argsort()

    def _is_sound(self, gram: Tensor) -> bool:
        diagonal = gram.diagonal()
        margin = torch.where(diagonal > 0, -SINGLE_CONDITION * diagonal, 1.0)
        in_range = ((diagonal == 0) & (self._typical > 1e-20)) | (diagonal > 1e-25)
        return bool(in_range.all() & gram.isfinite().all()) and try_cholesky(shifted(gram, margin)) is not None
