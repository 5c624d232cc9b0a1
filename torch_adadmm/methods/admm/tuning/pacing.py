"""Near a straggler, many local solves would be wasted. A progress estimate between certificates tells which."""

from collections.abc import Set
from dataclasses import replace

from torch import Tensor

from torch_adadmm.methods.admm.figures import distance
from torch_adadmm.methods.admm.master import Master
from torch_adadmm.methods.admm.messages import Consensus
from torch_adadmm.methods.admm.pacer import Pacer
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.admm.tuning.stragglers import stiffness

SETTLED = 0.2  # an update this small, beside the workers' distance from the consensus, has little more to give
CONTRACTION = 0.05  # the consensus' error, over that distance


class NewtonPacer(Pacer):
    """For a metric that is the Hessian, under which the consensus is far better than the points that gave it."""

    def __init__(self, master: Master, parameters: Parameters, tol: float) -> None:
        super().__init__(master)
        self._paced, self._tol = parameters.strategy.paced, tol
        self._helps = self._paced and parameters.relaxation > 1
        self._stragglers: Set[int] = frozenset()
        self._held: Set[int] = frozenset()
        self._awaited: Set[int] = frozenset()  # if any, the next update needs one of these
        self.forget(parameters)

    def has_news(self) -> bool:
        return not self._awaited or not self._awaited.isdisjoint(self._master.arrived)

    def hold(self, answered: Set[int], stragglers: Set[int]) -> Set[int]:
        """No straggler waits twice in a row, or when nobody else would work."""
        master = self._master
        spread = distance(master, master.locals)
        if self._known:  # the gap falls with the error
            point, gap = self._known
            self.expects_end = gap * CONTRACTION * spread < self._hope * distance(master, point[None])
        self._stragglers = stragglers if self._helps and not self.expects_end else frozenset()
        self._held = (answered & self._stragglers) - self._held if answered - self._stragglers else frozenset()
        if self._held:
            self._awaited = answered - self._held
        else:  # once the consensus has settled, only an absent worker has news
            settled = self._paced and distance(master, master.previous[None]) < SETTLED * spread
            self._awaited = set(range(len(master.locals))) - answered if settled else frozenset()
        return self._held

    def message_for(self, worker: int) -> Consensus:
        message = super().message_for(worker)
        if worker not in self._stragglers:
            return message
        return replace(message, stiffness=stiffness(self._master, self._ridge))

    def learn(self, point: Tensor, gap: float, improved: bool, was_final: bool) -> None:
        self._known: tuple[Tensor, float] | None = point, gap
        self._hope /= 4 if was_final else 1
        self._helps &= improved  # once the objective has risen, Newton's steps are not to be trusted

    def forget(self, parameters: Parameters) -> None:
        self._known, self.expects_end = None, False
        self._hope: float = self._tol
        self._ridge = len(self._master.locals) * parameters.metric.ridge
