"""Times one solver on one problem, at its quickest setting and its loosest tolerance that suffices."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from benchmarks.ladder import TARGET, TIGHTEST, boundary, nearest_rung, tolerance
from benchmarks.runner import Trial
from benchmarks.solvers import Setting

Attempt = Callable[[float, Setting, float], Trial]  # from a tolerance, a setting and a time limit

_SLOW_SECONDS = 5  # from here on, the search's own fit counts as the first repeat
_NOISE = 1.2  # a setting is given up once a fit takes this many times the best so far


@dataclass(frozen=True)
class Timing:
    setting: Setting
    tol: float
    seconds: list[float] = field(default_factory=list)  # one for each repeat; none if the target was not reached
    error: float | None = None  # the largest of the repeats or, short of the target, the least seen
    note: str = ""  # why the target was not reached

    @property
    def median(self) -> float:
        return statistics.median(self.seconds) if self.seconds else math.inf


@dataclass(frozen=True)
class Stopwatch:
    attempt: Attempt
    optimum: float
    limit: float  # seconds that one fit may take

    def measure(self, settings: Sequence[Setting], guess: float, repeats: int) -> Timing:
        best = self._search(settings[0], guess, self.limit)
        for setting in settings[1:]:
            found = self._search(setting, best.tol if best.seconds else guess, min(_NOISE * best.median, self.limit))
            best = min(best, found, key=lambda timing: (timing.median, timing.error or math.inf))
        return self._repeat(best, repeats) if best.seconds else best

    def _error(self, trial: Trial) -> float:
        return trial.objective / self.optimum - 1

    def _search(self, setting: Setting, guess: float, limit: float) -> Timing:
        trials: dict[int, Trial] = {}

        def error_at(rung: int) -> float | None:
            trials[rung] = trial = self.attempt(tolerance(rung), setting, limit)
            if trial.seconds == math.inf and limit < self.limit:
                raise _Outrun
            return None if trial.seconds == math.inf else self._error(trial)

        try:
            rung = min(boundary(error_at, nearest_rung(guess)), TIGHTEST)
        except _Outrun:
            # A looser rung than the rival setting needs may still do, but one look at it is enough.
            rung = max(min(trials) - 1, 0)
            if len(trials) == 1:
                trials[rung] = self.attempt(tolerance(rung), setting, limit)
                if self._error(trials[rung]) <= TARGET:
                    return self._search(setting, tolerance(rung), self.limit)
            rung = min((rung for rung in trials if self._error(trials[rung]) <= TARGET), default=max(trials))
        trial = trials[rung]
        if self._error(trial) <= TARGET:
            return Timing(setting, tolerance(rung), [trial.seconds], self._error(trial))
        least = min(map(self._error, trials.values()))
        return Timing(setting, tolerance(rung), [], least if least < math.inf else None, self._why(trial))

    def _repeat(self, found: Timing, repeats: int) -> Timing:
        """Every repeat must reach the target. An asynchronous solver may not, and then moves to the next rung."""
        seconds, errors = (found.seconds[:], [found.error]) if found.median > _SLOW_SECONDS else ([], [])
        rung = nearest_rung(found.tol)
        while len(seconds) < repeats:
            trial = self.attempt(tolerance(rung), found.setting, self.limit)
            if self._error(trial) <= TARGET:
                seconds.append(trial.seconds)
                errors.append(self._error(trial))
            elif trial.seconds < math.inf and rung < TIGHTEST:
                seconds, errors, rung = [], [], rung + 1
            else:
                return Timing(found.setting, tolerance(rung), note=self._why(trial))
        return Timing(found.setting, tolerance(rung), seconds, max(errors))

    def _why(self, trial: Trial) -> str:
        if trial.failure:
            return trial.failure
        return f"not there in {self.limit:g} s" if trial.seconds == math.inf else "short at every tolerance"


class _Outrun(Exception):
    """A setting took longer than another one needs to reach the target."""
