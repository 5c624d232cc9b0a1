"""A worker's sums over its held-out rows, for many targets. Each target counts as one model."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices.base import Matrix
from torch_adadmm.linalg.moving import moved
from torch_adadmm.losses import Loss
from torch_adadmm.objectives.targets import runs_of, targets_of
from torch_adadmm.problems.shards.held_out_sums import INVERSE_LINKS
from torch_adadmm.run.requests import HeldOutSums, ScoreRidges, ScoreTargets

BLOCK_ROWS, AT_ONCE = 4096, 2**17  # the second counts rows × targets
TALL = 1.5  # rows for each column, from which their triangular factor is the cheaper to multiply by


@dataclass(frozen=True)
class HeldOutTargets:
    matrix: Matrix
    loss: Loss
    labels: Tensor  # (all rows, targets), less any offsets
    weights: Tensor  # of all rows
    rows: Tensor  # that are held out and have weight
    held_out: int

    def score(self, request: ScoreTargets | ScoreRidges) -> HeldOutSums:
        device = self.matrix.device
        request = moved(request, device)
        height = max(BLOCK_ROWS, 8 * len(request.basis)) if isinstance(request, ScoreRidges) else BLOCK_ROWS
        blocks = self.rows.split(
            height if self.matrix.dense or isinstance(request, ScoreRidges) else len(self.rows) + 1
        )
        total = HeldOutSums.pooled([self._sums(request, rows) for rows in blocks])
        return replace(total, held_out=self.held_out)

    def _sums(self, request: ScoreTargets | ScoreRidges, rows: Tensor) -> HeldOutSums:
        weights, labels = self.weights[rows], self.labels[rows]
        weight, parts = float(weights.sum()), []
        errors = _Ridges(self, request, rows) if isinstance(request, ScoreRidges) else _Models(self, request, rows)
        for some in runs_of(len(request.which), max(64, (AT_ONCE if rows.is_cpu else 2**25) // max(1, len(rows)))):
            y = targets_of(labels, request.which[some], self.loss)
            means = y @ weights / (weight or 1.0)
            parts.append((*errors(some, y), means, (y - means[:, None]).square_() @ weights))
        return HeldOutSums(0, len(rows), weight, weight, *(torch.cat(each, -1) for each in zip(*parts, strict=True)))


class _Models:
    def __init__(self, held: HeldOutTargets, request: ScoreTargets, rows: Tensor) -> None:
        self._held, self._request, self._rows, self._weights = held, request, rows, held.weights[rows]
        self._block = held.matrix.rows(rows).double() if held.matrix.dense else None

    def __call__(self, some: slice, y: Tensor) -> tuple[Tensor, Tensor]:
        """The losses and the fits of some targets."""
        loss, coef = self._held.loss, self._request.coef[some]
        scores = self._held.matrix.times(coef, True)[:, self._rows] if self._block is None else coef @ self._block.T
        scores += self._request.intercept[some, None]
        fits = (
            ((scores > 0) == (y > 0)).double() if loss.classifies else (y - INVERSE_LINKS[loss.link](scores)).square()
        )
        return loss.evaluate(scores, y)[0] @ self._weights, fits @ self._weights


class _Ridges:
    def __init__(self, held: HeldOutTargets, request: ScoreRidges, rows: Tensor) -> None:
        columns, self._request, self._roots = request.columns, request, held.weights[rows].sqrt()
        features = Features(held.matrix, columns.center, columns.scale, False)
        self._block, self._span = (features.rows(rows) @ request.basis.T).mul_(self._roots[:, None]), None
        if len(rows) > TALL * len(request.basis):
            self._span, self._block = torch.linalg.qr(self._block)

    def __call__(self, some: slice, y: Tensor) -> tuple[Tensor, Tensor]:
        """The same, with a row for each alpha."""
        request = self._request
        y = (y - request.constants[some, None]).mul_(self._roots).contiguous()
        errors = y.new_zeros(len(request.alphas), len(y))
        if self._span is not None:
            errors += torch.linalg.vecdot(y, y) - torch.linalg.vecdot(y := y @ self._span, y)
        coef, residuals = torch.empty_like(request.pulls[some]), torch.empty_like(y)
        for alphas, total in zip(request.alphas[:, some, None], errors, strict=True):
            torch.div(request.pulls[some], torch.add(request.spectrum, alphas, out=coef), out=coef)
            total += torch.linalg.vector_norm(
                torch.addmm(y, coef, self._block.T, alpha=-1, out=residuals), dim=1
            ).square_()
        return errors / 2, errors
