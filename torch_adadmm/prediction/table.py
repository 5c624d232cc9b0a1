"""Writes predictions as CSV."""

import csv
from typing import TextIO

import numpy as np

from torch_adadmm.data.labels import label_text
from torch_adadmm.outputs.inert import cell, printable
from torch_adadmm.prediction import links
from torch_adadmm.run.result import Model

AT_ONCE = 1 << 18  # scores


def write_predictions(file: TextIO, model: Model, scores: np.ndarray) -> None:
    writer = csv.writer(file, lineterminator="\n")
    height = max(1, AT_ONCE * len(scores) // max(1, scores.size))
    for start in range(0, len(scores), height):
        columns = _columns(model, scores[start : start + height])
        if start == 0:
            writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))


def _columns(model: Model, scores: np.ndarray) -> dict[str, np.ndarray]:
    if model.targets:
        names, values = list(map(printable, model.targets)), links.values(scores, model.link).T
        columns = dict(
            zip((f"prediction_{name}" for name in names), (scores.T > 0) * 1 if model.classes else values, strict=True)
        )
        if model.classes and model.link == "logit":
            columns |= zip((f"probability_{name}" for name in names), values, strict=True)
        return columns
    if model.classes is None:
        first, *others = np.atleast_2d(links.values(scores, model.link).T)
        return {"prediction": first} | {f"component_{number}": other for number, other in enumerate(others, 1)}
    labels = [label_text(label) for label in model.classes]
    columns = {"prediction": np.array([cell(label) for label in labels], dtype=object)[links.class_indices(scores)]}
    if model.link == "logit":
        columns |= zip(
            (f"probability_{printable(label)}" for label in labels), links.probabilities(scores).T, strict=True
        )
    return columns
