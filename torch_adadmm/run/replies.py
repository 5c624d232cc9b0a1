"""What a worker sends back, and what goes with a request to a worker that holds several shards."""

from dataclasses import dataclass, replace

from torch_adadmm.methods.admm.messages import Carry
from torch_adadmm.team.request import Request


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
    request: Request
    handover: Handover | None = None  # to take on first


@dataclass(frozen=True)
class Reply:
    answer: object
    busy_seconds: float
    handover: Handover | None = None  # after a stateful request, if the shard has other holders


@dataclass(frozen=True)
class Refusal:
    """Comes in place of a reply, and carries the text of an InputError."""

    message: str


WIRE_TYPES = (Handover, Carry, Errand, Reply, Refusal)
