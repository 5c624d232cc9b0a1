"""Plays the master and all the workers in one process."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import issparse

from torch_adadmm.data import Doubt, Rows, Schema, Source, check_source, count_part, infer_schema, try_part


@dataclass
class Loaded:
    schema: Schema
    shards: list[Rows]

    @property
    def features(self):
        pieces = [shard.features for shard in self.shards]
        return np.vstack([piece.toarray() if issparse(piece) else piece for piece in pieces])

    @property
    def target(self):
        """The values, or the user's own labels."""
        target = np.concatenate([shard.target for shard in self.shards])
        return target if self.schema.classes is None else np.array(self.schema.classes)[target.astype(int)]


def counting(workers):
    return lambda source: [count_part(source, worker, workers) for worker in range(workers)]


def load(path, workers=1, classify=False, **columns):
    source = Source(None if path is None else str(path), classify, **columns)
    check_source(source, workers)
    parts = []

    def read(source):
        parts[:] = [try_part(source, worker, workers) for worker in range(workers)]
        return [part if isinstance(part, Doubt) else part.summary for part in parts]

    schema = infer_schema(source, read, counting(workers))
    return Loaded(schema, [part.encode(schema) for part in parts])


def sorted_rows(features, target):
    """For comparing rows whose order is not promised."""
    return sorted(np.column_stack([features, target]).tolist())
