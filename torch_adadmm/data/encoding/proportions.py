"""Tells a target of proportions from one of classes, for a loss that can fit either."""

from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal

import numpy as np

from torch_adadmm.data.cells import as_number
from torch_adadmm.data.chunk import Chunk
from torch_adadmm.data.labels import MOST_FRACTIONAL_CLASSES, Labels

EXACT = 1e-6  # leaves room for a rate that has been a float32


def rates_of(labels: Collection[str]) -> set[float] | None:
    """The distinct values, if all are numbers from 0 to 1."""
    rates = set()
    for label in labels:
        if (rate := as_number(label)) is None or not 0 <= rate <= 1:
            return None
        rates.add(rate)
    return rates


def misses_of(chunks: Sequence[Chunk], labels: Sequence[str]) -> tuple[float, ...]:
    """For each label, how far it is at worst from successes over trials, where a row's weight counts its trials.

    Empty where that would decide nothing.
    """
    weighted = [(chunk.target, chunk.weights) for chunk in chunks if chunk.weights is not None]
    if not weighted or not (rates := rates_of(labels)) or len(rates) > MOST_FRACTIONAL_CLASSES:
        return ()
    misses, place = np.zeros(len(labels)), {label: at for at, label in enumerate(labels)}
    for target, trials in weighted:
        assert isinstance(target, Labels)
        successes = np.array(target.levels, np.float64)[target.codes] * trials
        miss = abs(successes - successes.round()) / np.where(trials > 0, trials, 1)
        miss[(miss > EXACT) & (trials != trials.round())] = np.inf  # a large survey weight is near any count
        np.maximum.at(misses, np.array([place[level] for level in target.levels], np.intp)[target.codes], miss)
    return tuple(misses.tolist())


def are_proportions(labels: Collection[str], misses: Mapping[str, float]) -> bool:
    """They are too many for classes, or the weights bear them out. `misses` are the worst of all workers."""
    rates = rates_of(labels)
    if rates is None or len(rates) <= 2:
        return False
    if len(rates) > MOST_FRACTIONAL_CLASSES:
        return True
    return bool(misses) and all(misses[label] <= EXACT + error for label, error in _roundings(labels).items())


def _roundings(labels: Collection[str]) -> dict[str, float]:
    """The most that printing can have changed each, be it to a number of decimals or of significant digits.

    The longest label shows that number, since 0.500 is often printed as 0.5. Tenths are taken to be exact.
    """
    printed = {label: Decimal(label) for label in labels}
    last = min(int(number.as_tuple().exponent) for number in printed.values())
    digits = max(len(number.as_tuple().digits) for number in printed.values())
    places = {label: max(last, number.adjusted() - digits + 1) for label, number in printed.items()}
    return {label: 10.0**place / 2 if place < -1 else 0.0 for label, place in places.items()}
