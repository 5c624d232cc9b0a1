"""Reads whole files in the columns and the classes of a model: rows to predict, or held-out rows to score."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, starmap
from pathlib import Path
from typing import Protocol

import numpy as np

from torch_adadmm.data.cells import as_number
from torch_adadmm.data.chunk import Chunk
from torch_adadmm.data.encoding.columns import Columns
from torch_adadmm.data.encoding.conversion import conversions
from torch_adadmm.data.encoding.one_hot import Encoder
from torch_adadmm.data.encoding.spelling import Spelling
from torch_adadmm.data.files import find_files
from torch_adadmm.data.formats.arrays import open_arrays
from torch_adadmm.data.formats.libsvm import LibsvmParser, without_comments
from torch_adadmm.data.formats.parquet import ParquetTable
from torch_adadmm.data.formats.sniff import format_of
from torch_adadmm.data.formats.table import TableParser
from torch_adadmm.data.formats.textfile import TextFile
from torch_adadmm.data.formats.workbook import SheetChoice
from torch_adadmm.data.inference.detect import has_pairs, is_libsvm
from torch_adadmm.data.inference.matching import Match, match_columns, match_table
from torch_adadmm.data.labels import Classes, Labels
from torch_adadmm.data.layout import Layout, entries_of
from torch_adadmm.data.reading.part import Rows
from torch_adadmm.data.reading.read import Parser, parse_block, read_target_table
from torch_adadmm.data.reading.target_files import TargetFiles
from torch_adadmm.data.roles import total_offsets
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError


class Reader(Protocol):
    def __call__(self, layout: Layout, only: list[int] | None = None) -> Iterator[Chunk]:
        """Reads a file from its start: the model's columns or `only` these, with or without the target."""


class NewRows:
    """Yields the rows in the files' order, a block at a time. A target is NaN where it is no class of the model."""

    def __init__(
        self,
        path: Path,
        trained: Layout,
        features: list[str],
        classes: Classes | None,
        may_drop: bool = False,
        sheet: SheetChoice | None = None,
        targets: Path | None = None,
        names: Sequence[str] = (),
    ) -> None:
        """Gaps are filled as in training. But unless `may_drop`, every row is wanted, and none is dropped for one.

        `targets` is their own file, and `names` are the model's targets, if it has several.
        """
        self._names = names
        trained = trained.without_splits()
        self._path, self._trained, self._width, self._classes = path, trained, len(features), classes
        self._inputs = features if trained.format == "libsvm" else trained.names_of(trained.needed_positions())
        self._missing = "refuse" if trained.missing == "drop" and not may_drop else trained.missing
        self._missing_target = "keep" if trained.missing_target == "drop" and not may_drop else trained.missing_target
        self._encode = Encoder(trained)
        self._sheet = replace(sheet or SheetChoice(), usual=trained.sheet)
        self.sheet_remark: str | None = None  # which sheet was taken, if another might have been meant
        self._files = [
            (_respelled(file, *opened), opened[1])
            for file in find_files(path, "the data's path")
            if (opened := self._open(file))
        ]
        if not self._files:
            raise InputError(f"{path} is empty. Name a file that holds rows.")
        layouts = [layout for layout, _ in self._files]
        self.layout = next((layout for layout in layouts if layout.target is None), layouts[0])
        self._targets = None if targets is None else self._target_files(targets)
        if self._targets:
            self.layout = self._targets.appended_to(self.layout.with_targets(()))
        self.digest = 0  # of the rows read so far
        self.stranger: str | None = None  # the first label that is no class of the model
        self.without_target = 0  # the rows so far that have none, and were kept
        self.target_fault: InputError | None = None  # why the targets cannot be used, though the features can

    def __iter__(self) -> Iterator[Rows]:
        rows, chunks = 0, chain.from_iterable(starmap(self._chunks, self._files))
        for chunk in self._with_targets(chunks, self._targets) if self._targets else chunks:
            self.digest, rows = self.digest + chunk.digest, rows + chunk.features.shape[0]
            features = self._encode(chunk.features, chunk.words)
            if not isinstance(features, np.ndarray):
                # Columns that the training file never reached were all 0 there, so their coefficients would be.
                features.resize(features.shape[0], self._width)
            yield Rows(features, self._target(chunk.target), chunk.weights, offsets=total_offsets(chunk.roles))
        if not rows:
            raise InputError(f"{self._path} has no rows that can be used. Name a file that holds some.")

    @property
    def unseen(self) -> str | None:
        """A remark on the words so far that are no levels of the model, if there were any."""
        return self._encode.remark(self._path)

    def _target_files(self, path: Path) -> TargetFiles:
        files = find_files(path, "the targets' path")
        targets = TargetFiles(files, (), read_target_table)
        if targets.width != (len(self._names) or 1):  # it has further columns, as in training
            chosen = self._names or self._trained.names_of(self._trained.targets)
            targets = TargetFiles(files, chosen, read_target_table)
        return targets

    def _with_targets(self, chunks: Iterable[Chunk], targets: TargetFiles) -> Iterator[Chunk]:
        rules = Source(None, self._classes is not None, missing=self._missing)
        rules, start = replace(rules, missing_target="drop" if self._missing_target == "drop" else "auto"), 0
        for chunk in chunks:
            yield from targets.attached([chunk], start, rules)
            start += chunk.span
        targets.check_rows(start, self._path)

    def _chunks(self, layout: Layout, read: Reader) -> Iterator[Chunk]:
        done = 0
        try:
            for chunk in read(layout):
                yield chunk
                done += 1
        except InputError as error:
            self.target_fault = self.target_fault or error  # or else a feature is at fault, and the next read says so
            yield from islice(read(replace(layout, target=None).with_roles(layout.shifts)), done, None)

    def _open(self, path: Path) -> tuple[Layout, Reader] | None:
        self._sheet.check(path)
        classify, kind = self._classes is not None, format_of(path)
        if kind == "text":
            return self._open_text(path, classify)
        if kind == "parquet":
            table = ParquetTable(path)
            if table.is_void:
                return None
            layout, positions = self._match_parquet(table)
            return layout, lambda layout, only=None: table.chunks(Columns(layout, classify, only or positions))
        arrays = open_arrays(path)
        if self._trained.text:
            raise InputError(f"{path} holds NumPy arrays, but the model has text columns. Give it a table.")
        width, beside = arrays.matrix.shape[1], range(arrays.matrix.shape[1], arrays.columns)
        if beside and self._width <= width <= len(self._inputs):
            layout, positions = self._match(path, Layout(kind, width, None, None))
            targets = beside if len(beside) == len(self._trained.targets) else ()
            layout = self._usable(replace(layout, columns=arrays.columns).with_targets(targets))
        else:
            layout, positions = self._match(path, Layout(kind, arrays.columns, None, None))
        layout = replace(layout, dates=(), amounts=())  # an array holds their numbers
        return layout, lambda layout, only=None: arrays.chunks(layout, positions, classify)

    def _match_parquet(self, table: ParquetTable) -> Match:
        """A model without names takes the one column of lists that is as long as it is wide."""
        whole, trained = Layout("parquet", len(table.names), table.names, None), self._trained
        firsts = [first for first, width in table.vectors.items() if width == self._width == len(self._inputs)]
        if trained.names or len(firsts) != 1:
            return self._match(table.path, whole)
        features, name = list(range(firsts[0], firsts[0] + self._width)), table.usual_target()
        targets = entries_of(name, table.names) or [table.names.index(name)]
        is_usable = len(targets) == len(trained.targets) and targets[0] not in features
        return self._usable(whole.with_targets(targets if is_usable else ())), features

    def _open_text(self, path: Path, classify: bool) -> tuple[Layout, Reader] | None:
        trained, file = self._trained, TextFile(path, sheet=self._sheet)
        if trained.encoding and not file.sheet and not file.description.startswith("UTF"):
            file = TextFile(path, trained.encoding)
        if file.sheet and file.sheet.remark:
            self.sheet_remark = f"{path}: {file.sheet.doubt}"
        head = file.head()
        if not head.lines:
            return None
        lines = without_comments(head).lines
        pairs = not file.sheet and is_libsvm(lines) and has_pairs(lines)
        if pairs and trained.format != "libsvm":
            raise InputError(f"{path} is in LIBSVM format, but the model was trained on a table. Give it a table too.")
        labels_only = trained.format == "libsvm" and all(re.fullmatch(r"\s*[^\s,;]+\s*", line) for line in lines)
        sparse = pairs or (labels_only and lines[:1] != self._inputs)
        if sparse:
            layout, start = Layout("libsvm"), head.start
        else:
            grid, (layout, positions) = match_table(file, head, trained, self._inputs)
            start = grid.start

        def read(layout: Layout, only: list[int] | None = None) -> Iterator[Chunk]:
            parser: Parser = (
                LibsvmParser(classify, layout.target is not None, trained.zero_based)
                if sparse
                else TableParser(layout, classify, only or positions, grid.padding)
            )
            blocks = file.blocks(start, 0, 1, parser.block_bytes)
            return (parse_block(file, block, parser) for block in blocks if not block.data.isspace())

        return self._usable(layout), read

    def _match(self, path: Path, table: Layout) -> Match:
        layout, positions = match_columns(str(path), table, self._trained, self._inputs)
        return self._usable(layout), positions

    def _usable(self, layout: Layout) -> Layout:
        trained = self._trained
        return replace(
            layout,
            target=None if trained.target is None else layout.target,
            missing=self._missing,
            missing_target=self._missing_target,
            missing_words="level" if trained.has_na_levels else "gap",
        )

    def _target(self, target: np.ndarray | Labels) -> np.ndarray:
        if not isinstance(target, Labels):
            if self._names and target.ndim == 1:  # the file has none
                return np.zeros((len(target), len(self._names)), np.int8)
            self.without_target += int(np.isnan(target).any(tuple(range(1, target.ndim))).sum())
            return target
        self.without_target += int(target.gaps().sum())
        classes: tuple[float | str, ...] = self._classes or ()
        index_of: dict[float | str | None, int] = {label: index for index, label in enumerate(classes)}
        keys = target.levels if isinstance(classes[0], str) else map(as_number, target.levels)
        by_level = np.array([index_of.get(key, np.nan) for key in keys], np.float64)
        strangers = (level for level, index in zip(target.levels, by_level, strict=True) if level and np.isnan(index))
        self.stranger = self.stranger or next(strangers, None)
        return by_level[target.codes]


def _respelled(path: Path, layout: Layout, read: Reader) -> Layout:
    """With the readings that the file's own dates and amounts have. A first pass takes their cells as words."""
    spellings = {position: Spelling(trained) for position, trained in conversions(layout).items()}
    if not spellings:
        return layout
    only = tuple(spellings)
    words = replace(layout.with_roles({}), target=None, text=only, dates=(), amounts=(), missing="zero", decimal=".")
    for chunk in read(words, list(only)):
        for spelling, column in zip(spellings.values(), chunk.words, strict=True):
            spelling.see(column.levels)
    dates, amounts = (
        tuple((at, spellings[at].reading(layout.decimal, f"{path}: {layout.column(at)}")) for at, _ in among)
        for among in (layout.dates, layout.amounts)
    )
    return replace(layout, dates=dates, amounts=amounts)
