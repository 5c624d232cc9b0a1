"""What all plots share. matplotlib is optional and slow to import, so it is imported only to draw."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_adadmm.outputs.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_PLOTS = "Plots need matplotlib: pip install matplotlib."
LABEL_LENGTH = 30
STYLE: dict[Any, bool] = {
    "text.usetex": False,  # `plain` relies on these two, whatever the user's matplotlibrc says
    "text.parse_math": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


@contextmanager
def drawing(path: Path, width: float, height: float) -> Iterator["Figure"]:
    """Yields a figure of so many inches, and saves it as a PNG. It needs no display."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=120)


def plain(name: str) -> str:
    """A user's text as a label: short, on one line, and never read as mathtext."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    if len(name) > LABEL_LENGTH:
        name = f"{name[: LABEL_LENGTH // 2 - 1]}…{name[-LABEL_LENGTH // 2 :]}"
    # A legend leaves out a label that starts with an underscore.
    return " " * name.startswith("_") + name.replace("$", r"\$")
