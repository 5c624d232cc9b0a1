from collections.abc import Callable

from torch_adadmm.local_solvers.base import LocalSolver
from torch_adadmm.methods.admm.messages import Begin, Carry, Check, Consensus, Update
from torch_adadmm.methods.admm.responder import Responder
from torch_adadmm.objectives.base import LocalObjective


class AdmmSession:
    """A worker's state from stage to stage, which another holder of its rows can take over."""

    def __init__(self, solver: Callable[[LocalObjective], LocalSolver]) -> None:
        self._solver = solver
        self._responder: Responder | None = None
        self._carry: Carry | None = None  # from another holder, until it is taken up
        self._twin: tuple[LocalObjective, LocalObjective] | None = None  # of the first

    def answer(self, request: Begin | Consensus | Check, objective: LocalObjective) -> Update | None:
        """None if it is asked to go on with a stage that it has not begun."""
        carry, self._carry = self._carry, None
        if isinstance(request, Begin):
            self._responder = Responder(objective, self._solver, request)
            return self._responder.opening()
        if carry:
            self._responder = Responder(objective, self._solver, carry.begin, carry.metric)
        return self._responder.answer(request) if self._responder else None

    def end(self) -> None:
        self._responder = self._carry = self._twin = None

    def beside(self, objective: LocalObjective) -> LocalObjective:
        """During a stage, a proof gets a twin, so that the local solver keeps its working set and its caches."""
        if self._responder is None:
            return objective
        if self._twin is None or self._twin[0] is not objective:
            self._twin = objective, objective.twin()
        return self._twin[1]

    def hand_over(self) -> Carry | None:
        return self._responder.carry() if self._responder else self._carry

    def take_over(self, carry: Carry | None) -> None:
        """It costs a Hessian, and so waits for a request that needs it."""
        self._responder, self._carry = None, carry
