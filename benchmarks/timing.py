"""Times one solver on one problem, at its quickest setting and its loosest tolerance that suffices."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from benchmarks.ladder import TARGET, TIGHTEST, boundary, nearest_rung, tolerance
from benchmarks.runner import Trial
from benchmarks.solvers import Setting

Attempt = Callable[[float, Setting, float], Trial]  # from a tolerance, a setting and a time limit
Result = TypeVar("Result")

SLOW_SECONDS = 3  # from here on, the search's own fit counts as the first repeat or, in a hurry, as the only one

_LATE = "not there in"
_SHORT_OF_TARGET = "short at every tolerance"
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
    def failed(self) -> bool:
        return not (self.seconds or self.ran_out_of_time or self.note == _SHORT_OF_TARGET)

    @property
    def median(self) -> float:
        return statistics.median(self.seconds) if self.seconds else math.inf


@dataclass
class Stopwatch:
    attempt: Attempt
    optimum: float
    limit: float  # seconds that one fit may take
    patience: int = 2  # fits that may run out of time before a setting is given up
    loosest: int = 0  # rungs before this one are known to miss
    hurried: bool = False  # a slow fit that suffices is not repeated, and only one more setting is tried against it
    _finished: dict[tuple[str, int], Trial] = field(default_factory=dict)  # by setting and rung

    def measure(self, settings: Sequence[Setting], guess: float, repeats: int, screen: bool = True) -> Timing:
        """Do without the screening where the first setting is known to be good, or the limit is short anyway."""
        if len(settings) == 1 or not screen:
            best = self._quickest(settings, guess, self.limit)
        else:
            # A setting may never converge, so all get a short trial before the likeliest gets the whole limit.
            best = self._quickest(settings, guess, _SHORT_SHARE * self.limit)
            if not best.seconds:
                others = [setting for setting in settings if setting != best.setting]
                best = self._search(best.setting, best.tol, self.limit, self.patience)
                if best.seconds:
                    best = self._quickest(others, guess, self.limit, best)
        return self._repeat(best, repeats) if best.seconds else best

    def _quickest(self, settings: Sequence[Setting], guess: float, limit: float, best: Timing | None = None) -> Timing:
        """The quickest to reach the target or, if none does, the one that comes nearest."""
        for setting in settings:
            is_last = False
            if best and best.seconds:
                guess, limit = best.tol, min(_NOISE * best.median, limit)
                is_last = self.hurried and best.median > SLOW_SECONDS
            found = self._search(setting, guess, limit, 1 if is_last else self.patience)
            best = min(best or found, found, key=lambda timing: (timing.median, timing.error or math.inf))
            if is_last:
                break
        assert best is not None
        return best

    def _search(self, setting: Setting, guess: float, limit: float, patience: int) -> Timing:
        trials: dict[int, Trial] = {}
        late: list[int] = []

        def error_at(rung: int) -> float | None:
            if rung < self.loosest:
                return 10 * TARGET
            if len(late) == patience:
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
        note = why_missed(trials[rung], self.limit)
        return Timing(setting, tolerance(rung), [], least if least < math.inf else None, note)

    def _error(self, trial: Trial) -> float:
        return trial.objective / self.optimum - 1

    def _repeat(self, found: Timing, repeats: int) -> Timing:
        """Every repeat must reach the target. An asynchronous solver may not, and then moves to the next rung."""
        assert found.error is not None
        is_slow = found.median > SLOW_SECONDS
        if is_slow and self.hurried:
            return found
        seconds, errors = (found.seconds[:], [found.error]) if is_slow else ([], [])
        rung = nearest_rung(found.tol)
        while len(seconds) < repeats:
            # A fit that was just in time before must not be lost to noise.
            trial = self.attempt(tolerance(rung), found.setting, max(self.limit, 3 * found.median))
            if self._error(trial) <= TARGET:
                seconds.append(trial.seconds)
                errors.append(self._error(trial))
            elif trial.seconds < math.inf and rung < TIGHTEST:
                seconds, errors, rung = [], [], rung + 1
            else:
                return Timing(found.setting, tolerance(rung), note=why_missed(trial, self.limit))
        return Timing(found.setting, tolerance(rung), seconds, max(errors))


def repeated(fit: Callable[[], Result], repeats: int, limit: float) -> tuple[float, Result]:
    """The median seconds of as many of the repeats as fit into the limit, at least one, and the last one's result."""
    seconds: list[float] = []
    while True:
        start = time.perf_counter()
        result = fit()
        seconds.append(time.perf_counter() - start)
        if len(seconds) == repeats or sum(seconds) + seconds[-1] > limit:
            return statistics.median(seconds), result


def why_missed(trial: Trial, limit: float) -> str:
    if trial.failure:
        return trial.failure
    return f"{_LATE} {limit:.3g} s" if trial.seconds == math.inf else _SHORT_OF_TARGET
