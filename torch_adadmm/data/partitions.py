"""Parquet data sets in Hive's layout, where a folder named `column=value` holds the rows that have that value."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path, PosixPath
from typing import TYPE_CHECKING
from urllib.parse import unquote

from torch_adadmm.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa


class Partition(PosixPath):
    """A file of such a data set. Only the folders below the one that the user named count."""

    folders: tuple[str, ...] = ()


def partitioned_files(folder: Path) -> list[Path]:
    """All that pyarrow takes for the data set's, if the folder holds one. That is none under `_temporary/`."""
    if not any("=" in inner.name and inner.is_dir() for inner in folder.iterdir()):
        return []
    from pyarrow import dataset, schema

    files = list(map(Path, dataset.dataset(folder.absolute(), schema([]), "parquet").files))
    return files if any(map(_is_parquet, files)) else []  # no other format would get the folders' columns


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def below(root: Path, file: Path) -> Path:
    """The file, which knows its partition if it has one."""
    inner = file.absolute().relative_to(root.absolute())
    if not (folders := tuple(name for name in inner.parent.parts if "=" in name)):
        return file
    partition = Partition(root / inner)
    partition.folders = folders
    return partition


def keys_of(file: Path) -> dict[str, str | None]:
    """As text, so that their cells decide what they are, like any column's."""
    if not isinstance(file, Partition):
        return {}
    import pyarrow as pa
    from pyarrow import dataset

    names = [unquote(folder.partition("=")[0]) for folder in file.folders]
    try:
        layout = dataset.HivePartitioning(pa.schema(dict.fromkeys(names, pa.string())))
        found = dataset.get_partition_keys(layout.parse("/".join(["", *file.folders, file.name])))
    except pa.ArrowException as error:
        raise InputError(f"{file}: its folders do not name a partition ({error}). Name them column=value.") from None
    return {name: found.get(name) for name in names}


def with_keys(batch: pa.RecordBatch, keys: Mapping[str, str | None]) -> pa.RecordBatch:
    import pyarrow as pa

    for name, value in keys.items():
        batch = batch.append_column(name, pa.repeat(pa.scalar(value, pa.string()), batch.num_rows))
    return batch
