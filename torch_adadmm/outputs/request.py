"""A run as the user asked for it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_adadmm.data import Schema
from torch_adadmm.outputs.identity import Identity
from torch_adadmm.outputs.scores import Scorer

CHECKPOINT_SECONDS = 60.0


@dataclass(frozen=True)
class Request:
    folder: Path
    identity: Identity
    config: str  # the text of config.yaml
    hparams: dict[str, Any]  # the run's row in TensorBoard's HParams tab
    overwrite: bool = False
    resume: bool = True
    checkpoint_seconds: float = CHECKPOINT_SECONDS
    launch: str | None = None  # shared by the attempts of one torchrun command
    thinned: bool = True  # if not, every update of the master gets a point
    held_out: Callable[[Schema], Scorer] | None = None  # reads data.test_path, once the columns are known
