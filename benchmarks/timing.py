"""Times one solver on one problem, at its quickest setting and its loosest tolerance that suffices."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from benchmarks.ladder import TARGET, TIGHTEST, boundary, nearest_rung, tolerance
from benchmarks.runner import Trial
from benchmarks.solvers import Setting

Attempt = Callable[[float, Setting, float], Trial]  # from a tolerance, a setting and a time limit

_LATE = "not there in"
_SLOW_SECONDS = 5  # from here on, the search's own fit counts as the first repeat
_SHORT_SHARE = 1 / 24  # of the limit, for the first trial of each setting
_NOISE = 1.2  # a setting is given up once a fit takes this many times the best so far


@dataclass(frozen=True)
class Timing:
    setting: Setting
    tol: float
    seconds: list[float] = field(default_factory=list)  # one for each repeat; none if the target was not reached
    error: float | None = None  # the largest of the repeats or, short of the target, the least seen
    note: str = ""  # why the target was not reached

    @property
    def ran_out_of_time(self) -> bool:
        return self.note.startswith(_LATE)

    @property
    def median(self) -> float:
        return statistics.median(self.seconds) if self.seconds else math.inf


@dataclass
class Stopwatch:
    attempt: Attempt
    optimum: float
    limit: float  # seconds that one fit may take
    patience: int = 2  # fits that may run out of time before a setting is given up
    _finished: dict[tuple[str, int], Trial] = field(default_factory=dict)  # by setting and rung

    def measure(self, settings: Sequence[Setting], guess: float, repeats: int) -> Timing:
        if len(settings) == 1:
            best = self._search(settings[0], guess, self.limit)
        else:
            # A setting may never converge, so all get a short trial before the likeliest gets the whole limit.
            best = self._quickest(settings, guess, _SHORT_SHARE * self.limit)
            if not best.seconds:
                others = [setting for setting in settings if setting != best.setting]
                best = self._search(best.setting, best.tol, self.limit)
                if best.seconds:
                    best = self._quickest(others, guess, self.limit, best)
        return self._repeat(best, repeats) if best.seconds else best

    def _quickest(self, settings: Sequence[Setting], guess: float, limit: float, best: Timing | None = None) -> Timing:
        """The quickest to reach the target or, if none does, the one that comes nearest."""
        for setting in settings:
            if best and best.seconds:
                guess, limit = best.tol, min(_NOISE * best.median, limit)
            found = self._search(setting, guess, limit)
            best = min(best or found, found, key=lambda timing: (timing.median, timing.error or math.inf))
        assert best is not None
        return best

    def _search(self, setting: Setting, guess: float, limit: float) -> Timing:
        trials: dict[int, Trial] = {}
        late: list[int] = []

        def error_at(rung: int) -> float | None:
            if len(late) == self.patience:
                return None
            key = (str(setting), rung)
            trials[rung] = trial = self._finished.get(key) or self.attempt(tolerance(rung), setting, limit)
            if trial.seconds == math.inf:
                late.append(rung)
                return None
            self._finished[key] = trial
            return self._error(trial)

        boundary(error_at, nearest_rung(guess))
        errors = {rung: self._error(trial) for rung, trial in trials.items()}
        if reached := [rung for rung, error in errors.items() if error <= TARGET]:
            rung = min(reached)
            return Timing(setting, tolerance(rung), [trials[rung].seconds], errors[rung])
        rung, least = min(late, default=TIGHTEST), min(errors.values())
        return Timing(setting, tolerance(rung), [], least if least < math.inf else None, self._why(trials[rung]))

    def _error(self, trial: Trial) -> float:
        return trial.objective / self.optimum - 1

    def _repeat(self, found: Timing, repeats: int) -> Timing:
        """Every repeat must reach the target. An asynchronous solver may not, and then moves to the next rung."""
        assert found.error is not None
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
        return f"{_LATE} {self.limit:g} s" if trial.seconds == math.inf else "short at every tolerance"
