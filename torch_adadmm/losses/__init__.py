"""Losses of linear models. The name of a file is the value of `problem.loss` that chooses it."""

from torch_adadmm.discovery import subclasses_by_module
from torch_adadmm.losses.base import Loss, Shifted, Targets

LOSSES: dict[str, type[Loss]] = subclasses_by_module(__name__, Loss)


def make_loss(name: str, settings: object) -> Loss:
    """A loss may hold state about its rows, so each user makes its own."""
    kind = LOSSES[name]
    return kind.build(*(getattr(settings, key) for key in kind.settings))


__all__ = ["LOSSES", "Loss", "Shifted", "Targets", "make_loss"]
