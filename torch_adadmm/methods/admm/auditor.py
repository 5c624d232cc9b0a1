"""Gathers certificates on the side. Each worker gets the named point with its next consensus, so nobody waits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, Certifier
from torch_adadmm.objectives.base import Evidence


@dataclass
class Audit:
    point: Tensor
    iteration: int
    unasked: set[int]
    final: bool  # it is expected to end the run, so it goes out alone and no update is made meanwhile
    evidence: dict[int, Evidence] = field(default_factory=dict)


class Auditor:
    _best_evidence: Sequence[Evidence]

    def __init__(self, certifier: Certifier, workers: int) -> None:
        self.certifier, self.workers = certifier, workers
        self._checked: list[tuple[int, Certificate]] = []
        self._audit: Audit | None = None
        self._fall = math.inf  # the least by which an audit has lowered the best objective, relative to it

    @property
    def best(self) -> Certificate:
        assert self.certifier.best is not None
        return self.certifier.best

    @property
    def is_final(self) -> bool:
        return self._audit is not None and self._audit.final

    def is_falling(self, share: float) -> bool:
        """Whether each certificate so far has lowered the objective by more, and a gap is what will end the run."""
        return self._fall > share and self.certifier.has_gap

    def name(self, point: Tensor, iteration: int, final: bool) -> None:
        """Begins an audit, unless one is under way that need not give way to a final one."""
        if self._audit is None or final:
            self._audit = Audit(point, iteration, set(range(self.workers)), final)

    def cancel(self) -> None:
        self._audit = None

    def ask(self, worker: int) -> Tensor | None:
        """The point to send to a worker, if it has not had it."""
        if self._audit is None or worker not in self._audit.unasked:
            return None
        self._audit.unasked.remove(worker)
        return self._audit.point

    def collect(self, worker: int, evidence: Evidence | None) -> Audit | None:
        """Returns the audit once it has heard from all."""
        audit = self._audit
        if audit is None or evidence is None:
            return None
        audit.evidence[worker] = evidence
        if len(audit.evidence) < self.workers:
            return None
        self._audit = None
        return audit

    def check(self, point: Tensor, evidence: Sequence[Evidence], iteration: int) -> Certificate:
        before, found = self.certifier.best, self.certifier.check(point, evidence)
        if before and found.objective > 0:
            self._fall = min(self._fall, before.objective / found.objective - 1)
        self._checked.append((iteration, found))
        if self.best.point is point:
            self._best_evidence = evidence
        return found

    def keep_best(self, iteration: int) -> None:
        """Of several starts, only the one that is taken is shown."""
        self._checked = [(iteration, self.best)]

    def change_certifier(self, certifier: Certifier) -> tuple[Tensor, Sequence[Evidence]]:
        """Returns the best point so far with its evidence, which holds for any penalty."""
        certifier.inherit(self.certifier)
        point, self.certifier, self._audit = self.best.point, certifier, None
        return point, self._best_evidence

    def take_checked(self) -> list[tuple[int, Certificate]]:
        checked, self._checked = self._checked, []
        return checked
