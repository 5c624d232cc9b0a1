from torch_adadmm.losses.base import Loss
from torch_adadmm.losses.tweedie import Tweedie


class Gamma(Tweedie):
    """t − log y + y·exp(−t) − 1: half the deviance of a mean exp(t), which is Tweedie's of power 2."""

    settings = ()

    @classmethod
    def build(cls, *settings: float) -> Loss:
        return cls(2.0)
