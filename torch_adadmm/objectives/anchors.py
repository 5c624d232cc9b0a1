"""Makes a plane flat along the intercept, as a lower bound needs: nothing else bounds a free coordinate."""

from dataclasses import dataclass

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
