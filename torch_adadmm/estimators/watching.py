"""What a user sees of a long fit, and how Ctrl-C ends it without losing the model."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

from torch_adadmm.outputs.progress import progress_bar, show_gap
from torch_adadmm.run.observer import Observer, Progress
from torch_adadmm.run.result import Report, WorkerReport

Fit = TypeVar("Fit", bound=Callable[..., Any])

_PRESSES: ContextVar[list[int]] = ContextVar("presses")  # of Ctrl-C, during the present fit


def keeps_model(fit: Fit) -> Fit:
    """A Ctrl-C that the solve has put off is raised once the estimator has its attributes."""

    @wraps(fit)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        token = _PRESSES.set(presses := list[int]())
        try:
            fitted = fit(*arguments, **keywords)
        finally:
            _PRESSES.reset(token)
        if presses:
            raise KeyboardInterrupt
        return fitted

    return cast(Fit, guarded)


def was_interrupted() -> bool:
    return bool(_PRESSES.get(None))


@contextmanager
def _putting_off_ctrl_c(presses: list[int]) -> Iterator[None]:
    """A second one raises at once. A handler of the caller's own stays in charge."""

    def handle(number: int, frame: object) -> None:
        presses.append(number)
        if len(presses) > 1:
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield
        return
    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def watching(board: Observer, label: str | None, leads: bool) -> Iterator[Observer]:
    """With a `label` there is a progress bar. Only the rank that `leads` can end a solve early."""
    presses, bar = _PRESSES.get([]), None
    if label is not None and leads:
        bar = progress_bar(label, shown=True, leave=True)
    try:
        with _putting_off_ctrl_c(presses):
            yield _Watch(board, bar, presses)
    finally:
        if bar is not None:
            bar.close()


class _Watch(Observer):
    def __init__(self, board: Observer, bar: Any, presses: list[int]) -> None:
        self._board, self._bar, self._presses = board, bar, presses

    def started(self, resolved: Mapping[str, float | int | str], workers: Sequence[WorkerReport]) -> None:
        self._board.started(resolved, workers)

    def stepped(self, progress: Progress) -> None:
        self._board.stepped(progress)
        if self._bar is not None:
            self._bar.update()

    def certified(self, iteration: int, scalars: Mapping[str, float]) -> None:
        self._board.certified(iteration, scalars)
        if self._bar is not None:
            show_gap(self._bar, scalars)

    def waiting(self, progress: Progress) -> None:
        self._board.waiting(progress)
        if self._bar is not None:
            self._bar.update(0)

    def ended(self, progress: Progress) -> None:
        self._board.ended(progress)

    def chosen(self, report: Report) -> None:
        self._board.chosen(report)

    def calls_time(self) -> bool:
        return bool(self._presses)
