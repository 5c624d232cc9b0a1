"""Reads a whole file in the columns and the classes of a model: rows to predict, or held-out rows to score."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_adadmm.data.cells import as_number
from torch_adadmm.data.chunk import Chunk
from torch_adadmm.data.labels import Classes, Labels
from torch_adadmm.data.layout import Layout
from torch_adadmm.data.libsvm import LibsvmParser
from torch_adadmm.data.matching import match_layout
from torch_adadmm.data.part import Rows
from torch_adadmm.data.read import Parser, parse_block
from torch_adadmm.data.table import TableParser
from torch_adadmm.data.textfile import Block, TextFile
from torch_adadmm.errors import InputError


class NewRows:
    """Yields the rows in the file's order, a block at a time. A target is NaN where it is no class of the model."""

    def __init__(self, path: Path, trained: Layout, features: list[str], classes: Classes | None) -> None:
        self._file = TextFile(path)
        head = self._file.head()
        if not head.lines:
            raise InputError(f"{path} is empty. Name a file that holds rows.")
        self.layout, self._positions = match_layout(self._file, head, trained, features)
        if trained.target is None:
            self.layout = replace(self.layout, target=None)
        self._start = head.after_first if self.layout.names else head.start
        self._width, self._classes = len(features), classes
        self.digest = 0  # of the rows read so far
        self.stranger: str | None = None  # the first label that is no class of the model
        self.target_fault: InputError | None = None  # why the targets cannot be used, though the features can

    def __iter__(self) -> Iterator[Rows]:
        whole, bare = self._parser(self.layout), self._parser(replace(self.layout, target=None, weight=None))
        empty = True
        for block in self._file.blocks(self._start, 0, 1, whole.block_bytes):
            if not block.data.isspace():
                chunk = self._parse(block, whole, bare)
                self.digest, empty = self.digest + chunk.digest, False
                if not isinstance(chunk.features, np.ndarray):
                    # Columns that the training file never reached were all 0 there, so their coefficients would be.
                    chunk.features.resize(chunk.features.shape[0], self._width)
                yield Rows(chunk.features, self._target(chunk.target), chunk.weights)
        if empty:
            raise InputError(f"{self._file.path} has a header, but no rows. Name a file that holds rows.")

    def _parser(self, layout: Layout) -> Parser:
        classify = self._classes is not None
        if layout.format == "libsvm":
            return LibsvmParser(classify, supervised=layout.target is not None)
        return TableParser(layout, classify, self._positions)

    def _parse(self, block: Block, whole: Parser, bare: Parser) -> Chunk:
        if self.target_fault is None:
            try:
                return parse_block(self._file, block, whole)
            except InputError as error:
                self.target_fault = error  # or else a feature is at fault, and the next parse says so
        return parse_block(self._file, block, bare)

    def _target(self, target: np.ndarray | Labels) -> np.ndarray:
        if not isinstance(target, Labels):
            return target
        classes: tuple[float | str, ...] = self._classes or ()
        index_of: dict[float | str | None, int] = {label: index for index, label in enumerate(classes)}
        keys = target.levels if isinstance(classes[0], str) else map(as_number, target.levels)
        by_level = np.array([index_of.get(key, np.nan) for key in keys], np.float64)
        if self.stranger is None and np.isnan(by_level).any():
            self.stranger = target.levels[np.isnan(by_level).argmax()]
        return by_level[target.codes]
