"""The progress bar of a solve."""

import shutil
from collections.abc import Mapping

from tqdm import tqdm

tqdm.monitor_interval = 0  # no thread: the master's loop refreshes the bar often enough


def progress_bar(label: str, *, shown: bool, leave: bool = False) -> tqdm:
    """Counts iterations. It has no total, as nobody knows how many the tolerance will take."""
    layout = "{desc}iteration {n:,} [{elapsed}{postfix}]"
    size = shutil.get_terminal_size()  # tqdm draws nothing on a terminal that reports no size, as some containers do
    prefix = f"{label}: " if label else ""
    return tqdm(
        desc=prefix, bar_format=layout, disable=not shown, leave=leave, miniters=1, ncols=size.columns, nrows=size.lines
    )


def show_gap(bar: tqdm, scalars: Mapping[str, float]) -> None:
    if not bar.disable and "loss/gap" in scalars:
        bar.set_postfix_str(f"gap {scalars['loss/gap']:.1e}", refresh=False)
