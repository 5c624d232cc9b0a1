"""Real data that comes with scikit-learn, for a first run that needs no file."""

import numpy as np

from torch_adadmm.data.chunk import Chunk, digest_of
from torch_adadmm.data.labels import Labels
from torch_adadmm.data.layout import Layout, choose_columns
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError


def read_bundled(source: Source, worker: int, workers: int) -> tuple[str, Layout, Chunk]:
    from sklearn.datasets import load_breast_cancer, load_diabetes

    data = load_breast_cancer() if source.classify else load_diabetes()
    name = f"scikit-learn's {'breast cancer' if source.classify else 'diabetes'} data"
    names = (*map(str, data.feature_names), "target")
    if not source.supervised:
        names = names[:-1]
    for role in source.roles:
        raise InputError(f"{name} has no {role.name}s. Remove {role.key}, or set data.path to a file of your own.")
    layout = choose_columns(source, name, Layout("bundled", len(names), names))
    if layout.target not in (None, len(names) - 1):
        raise InputError(f"{name} has a fixed target. Remove data.target, or set data.path to a file of your own.")

    rows = np.array_split(np.arange(len(data.target)), workers)[worker]
    features, values = data.data[rows][:, layout.feature_positions()], data.target[rows]
    if layout.target is None:
        values = np.zeros(len(rows))
    digest = digest_of(row.tobytes() for row in np.column_stack([features, values]))
    labels = Labels(tuple(map(str, data.target_names)), values) if source.classify else values
    return name, layout, Chunk(features, labels, digest)
