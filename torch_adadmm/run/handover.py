"""The messages between the master and a worker that holds several shards."""

from dataclasses import dataclass, replace

from torch_adadmm.methods.admm.messages import Carry
from torch_adadmm.oracle import requests as newton


@dataclass(frozen=True)
class Locate:
    """The answer is the name of the worker's node."""


@dataclass(frozen=True)
class Handover:
    """What a shard's work so far has left, from which another holder can go on."""

    objective: object = None  # from LocalObjective.save_state
    admm: Carry | None = None

    def after(self, earlier: "Handover | None") -> "Handover":
        """A metric is sent only when it has changed."""
        if self.admm and self.admm.metric is None and earlier and earlier.admm:
            return replace(self, admm=replace(self.admm, metric=earlier.admm.metric))
        return self


@dataclass(frozen=True)
class Errand:
    shard: int
    message: object
    handover: Handover | None = None  # to take on first


@dataclass(frozen=True)
class Done:
    reply: object
    handover: Handover | None  # None if the message was not stateful


def is_stateful(message: object) -> bool:
    """Whether an answer may depend on earlier ones, or change later ones. Those for single steps never do."""
    return type(message) not in newton.WIRE_TYPES


WIRE_TYPES = (Locate, Handover, Carry, Errand, Done)
