"""Parquet files."""

from pathlib import Path

from torch_adadmm.data.chunk import Chunk
from torch_adadmm.data.layout import Layout
from torch_adadmm.data.source import Source


def read_parquet(path: Path, source: Source, share: int, shares: int) -> tuple[Layout, list[Chunk]]:
    raise NotImplementedError
