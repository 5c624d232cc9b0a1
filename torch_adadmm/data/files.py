"""The files that a path stands for, and which of them a worker reads."""

import glob
import re
from itertools import accumulate, takewhile
from pathlib import Path

from torch_adadmm.data.partitions import below, partitioned_files
from torch_adadmm.errors import InputError

WHOLE_FILES = 4  # from this many files a worker, whole files make even enough shares
_WILDCARD = re.compile(r"[*?[]")
_NOT_DATA = re.compile(r"[._]|~\$|readme|licen[cs]e|(thumbs\.db|desktop\.ini)$|.*(\.crc|\.md|~)$", re.IGNORECASE)


def is_data(name: str) -> bool:
    """Not a note for people, nor what Spark, an editor or an operating system leaves beside the data."""
    return not _NOT_DATA.match(name)


def find_files(path: Path, key: str, missing: str | None = None) -> list[Path]:
    """A file, the files in a folder, or those that a glob matches, with part2 before part10. All are readable."""
    try:
        if path.is_dir():
            root, found = path, list(path.iterdir())
            if not any(is_data(file.name) and not file.is_dir() for file in found):
                found = partitioned_files(path)
        elif path.exists() or not _WILDCARD.search(str(path)):
            check_readable(path, key, missing)
            return [path]
        elif not (found := list(map(Path, glob.glob(str(path), recursive=True)))):  # noqa: PTH207
            raise InputError(f"{path}: no such file, and none matches it as a pattern. Correct {key}.")
        else:
            root = Path(*takewhile(lambda name: not _WILDCARD.search(name), path.parts))
            found = [file for file in found if "_temporary" not in file.relative_to(root).parts]  # Spark's leftovers
        files = [below(root, file) for file in found if is_data(file.name) and not file.is_dir()]
    except OSError as error:
        raise _unreadable(path, key, error) from None
    if not files:
        raise InputError(f"{path} holds no data files, and subfolders are not searched. Set {key} to a file or a glob.")
    for file in files:
        check_readable(file, key)
    return sorted(files, key=_natural_order)


def shares_of(files: list[Path], worker: int, workers: int) -> list[tuple[Path, int, int]]:
    """What a worker reads, as (file, its share, the number of shares)."""
    if len(files) < WHOLE_FILES * workers:
        return [(file, worker, workers) for file in files]
    sizes = [file.stat().st_size + 1 for file in files]
    total = sum(sizes)
    owners = [(2 * end - size) * workers // (2 * total) for size, end in zip(sizes, accumulate(sizes), strict=True)]
    return [(file, 0, 1) for file, owner in zip(files, owners, strict=True) if owner == worker]


def check_readable(path: Path, key: str, missing: str | None = None) -> None:
    """`key` is what the user named the file with, and `missing` ends the message if there is no such file."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Set {key} to a file in it.")
        # Opening a pipe could block for ever, and only one worker could read it.
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file. Save the data in a file, and set {key} to it.")
        path.open("rb").close()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file" + (missing or f". Correct {key}.")) from None
    except OSError as error:
        raise _unreadable(path, key, error) from None


def _unreadable(path: Path, key: str, error: OSError) -> InputError:
    return InputError(f"{path} cannot be read: {error.strerror}. Check {key} and its permissions.")


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], str(path)
