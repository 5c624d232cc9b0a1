"""problem.init: a stored model as the start of a run, which may be on other rows with other columns."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torch_adadmm.data import Schema
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.model import find_model, read_model

log = logging.getLogger(__name__)


def starting_model(folder: Path, schema: Schema) -> tuple[np.ndarray, np.ndarray]:
    """Features, classes and targets are matched by name, or by position if only their number agrees. New ones are 0."""
    model, names = read_model(find_model(folder)), schema.feature_names()
    coef, intercept = np.atleast_2d(model.coef), np.atleast_1d(model.intercept)
    outputs, known = _outputs(schema.classes, schema.targets), _outputs(model.classes, model.targets)
    if schema.layout.target is None:  # the components of sparse PCA
        outputs = known = range(len(coef))
    (new, old), (rows, old_rows) = _matched(names, model.feature_names), _matched(outputs, known)
    if not (new and rows) or bool(schema.classes) != bool(model.classes):
        what = "features" if not new else "classes or targets"
        raise InputError(f"The model in {folder} shares no {what} with this data. Correct problem.init.")
    start, intercepts = np.zeros((len(outputs), len(names))), np.zeros(len(outputs))
    start[np.ix_(rows, new)], intercepts[rows] = coef[np.ix_(old_rows, old)], intercept[old_rows]
    log.info("The run starts from the model in %s, which has %d of its %d features.", folder, len(new), len(names))
    return start, intercepts


def _outputs(classes: Sequence[object] | None, targets: Sequence[str]) -> Sequence[object]:
    return targets or (classes if classes and len(classes) > 2 else [None])


def _matched(wanted: Sequence[object], stored: Sequence[object]) -> tuple[list[int], list[int]]:
    place = {name: at for at, name in enumerate(stored)}
    pairs = [(at, place[name]) for at, name in enumerate(wanted) if name in place]
    if not pairs and len(wanted) == len(stored):
        pairs = [(at, at) for at in range(len(wanted))]
    return [at for at, _ in pairs], [at for _, at in pairs]
