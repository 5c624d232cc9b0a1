"""Public data sets and their known optima. They are not part of the project, so tests skip without them."""

import json
import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("ADADMM_DATA", Path(__file__).parents[2] / "shared" / "data"))


def public_file(name):
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"needs the public file {name}: set ADADMM_DATA to the folder that holds it")
    return path


def optimum(entry):
    return json.loads(public_file("optima.json").read_text())[entry]
