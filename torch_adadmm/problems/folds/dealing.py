"""The master's part in making folds: it checks those of a column, and deals groups to folds."""

import heapq
import logging
from dataclasses import dataclass

import numpy as np

from torch_adadmm.errors import InputError
from torch_adadmm.problems.folds.group_sizes import MOST, merge_sizes
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import CountRows, Deal, Sizes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Dealing:
    folds: int
    fixed: bool  # the folds follow from the data, whatever the workers and the seed


def settle_folds(cluster: Cluster, wanted: int) -> Dealing:
    """Call it before a problem is posed: a worker that replaces another repeats only what came after."""
    answers: list[Sizes | None] = cluster.ask(CountRows())
    parts = [part for part, report in zip(answers, cluster.reports, strict=True) if report.rows]
    if len({part and part.column for part in parts}) > 1:
        raise InputError("Only some of the workers' rows have a group or a fold. Give one for every row, or for none.")
    if not any(parts):
        return Dealing(wanted, fixed=False)
    if parts[0] and parts[0].column == "split":
        return Dealing(len(parts[0].numbers), fixed=False)
    sizes = merge_sizes([part for part in parts if part])
    if sizes.column == "fold":
        _check_given(sizes)
        rows = sizes.rows
    else:
        _check_groups(sizes, wanted)
        folds = _balanced(sizes.rows, wanted)
        cluster.ask(Deal(sizes.numbers, folds, sizes.hashed))
        rows = np.bincount(folds, sizes.rows)
    log.info("The %s column gives %d folds, of %d to %d rows.", sizes.column, len(rows), rows.min(), rows.max())
    return Dealing(len(rows), fixed=True)


def _balanced(rows: np.ndarray, count: int) -> np.ndarray:
    """Longest processing time first: from the largest group down, each goes to the fold with the fewest rows."""
    folds, loads = np.empty(len(rows), np.int32), [(0, fold) for fold in range(count)]
    for group in np.argsort(rows, kind="stable")[::-1]:
        load, fold = loads[0]
        folds[group] = fold
        heapq.heapreplace(loads, (load + int(rows[group]), fold))
    return folds


def _check_groups(sizes: Sizes, wanted: int) -> None:
    found = len(sizes.numbers)
    if found == 1:
        raise InputError("All rows are in one group, so no fold could hold it out. Name another column as the group.")
    if found < wanted:
        groups = f"groups are pooled into {found:,} sets" if sizes.hashed else f"rows are in {found:,} groups"
        raise InputError(f"The {groups}, too few for {wanted:,} folds. Set problem.folds to {found} or less.")


def _check_given(sizes: Sizes) -> None:
    numbers = sizes.numbers
    if sizes.hashed:
        raise InputError(f"The fold column has over {MOST:,} values. If they name groups, give it as data.group.")
    if len(numbers) == 1:
        raise InputError("All rows are in one fold, which leaves it none to train on. Give at least two folds.")
    if numbers[0] < 0:
        raise InputError(f"A row has the fold {numbers[0]}. Number the folds from 0.")
    if numbers[-1] >= len(numbers):
        empty = int((numbers != np.arange(len(numbers))).argmax())
        raise InputError(f"No row has the fold {empty}. Number the folds from 0, and skip none.")
