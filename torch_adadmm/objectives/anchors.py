"""Makes a plane flat along the intercept, as a lower bound needs: nothing else bounds a free coordinate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.objectives.base import Plane


@dataclass(frozen=True)
class Anchors:
    """The tangents at two constant predictions, one on each side of the best. The intercept is the last coordinate.

    A mix of planes beneath f lies beneath f. Near the optimum, the anchor's share of the mix tends to 0.
    """

    below: Plane
    above: Plane

    def balance(self, plane: Plane) -> Plane:
        tilt = float(plane.slope[-1])
        if tilt == 0:
            return plane
        anchor = self.below if tilt > 0 else self.above
        share = tilt / (tilt - float(anchor.slope[-1]))
        slope = plane.slope.lerp(anchor.slope, share)
        slope[-1] = 0
        return Plane(plane.value, plane.offset + share * (anchor.offset - plane.offset), slope)


@dataclass(frozen=True)
class SoftmaxAnchors:
    """The tangents at constant probabilities q. They follow from the one at the classes' own shares, with no pass."""

    null: Plane
    shares: Tensor
    means: Tensor  # of the solver's columns

    def balance(self, plane: Plane) -> Plane:
        classes = len(self.shares)
        tilt = plane.slope[-classes:] - plane.slope[-classes:].mean()  # that mean is rounding
        odds = 2 * float((tilt.abs() / self.shares).max())  # of the anchor to the plane, so that q stays above 0
        move = tilt / -(odds or 1.0)  # q − shares
        anchor = self.null.slope + torch.cat([move.outer(self.means).flatten(), move])
        share, entropy = odds / (1 + odds), float(torch.special.entr(self.shares + move).sum())
        slope = plane.slope.lerp(anchor, share)
        slope[-classes:] = 0
        return Plane(plane.value, plane.offset + share * (entropy - plane.offset), slope)
