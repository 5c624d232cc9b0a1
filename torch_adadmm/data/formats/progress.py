"""The bar that shows how far the reading has come."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_adadmm.data.formats.compression import compression_of

QUIET_SECONDS = 0.5  # most files are read sooner, and a bar would only flicker


@contextmanager
def reading_bar(name: str, shares: list[tuple[Path, int, int]], *, shown: bool) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each number of bytes read. One worker's share stands for all: they are equal."""
    if not (shown and sys.stderr and sys.stderr.isatty()):
        yield lambda count: None
        return
    from tqdm import tqdm

    packed = any(compression_of(path) for path, _, _ in shares)  # an archive does not tell its length
    size = shutil.get_terminal_size()
    with tqdm(
        desc=f"worker 0 reads {Path(name).name}",
        total=None if packed else sum(path.stat().st_size // count for path, _, count in shares),
        unit="B",
        unit_scale=True,
        leave=False,
        delay=QUIET_SECONDS,
        ncols=size.columns,
        nrows=size.lines,
    ) as bar:
        yield bar.update
