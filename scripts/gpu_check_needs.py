"""Exits with 1, and says why, unless this Python has what scripts/gpu-check needs."""

import re
import sys
import tomllib
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

FOR_THE_TESTS = ("pytest", "hypothesis")


def is_installed(name: str) -> bool:
    try:
        return distribution(name) is not None
    except PackageNotFoundError:
        return False


if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    names = [re.split(r"[^\w.-]", requirement)[0] for requirement in project["dependencies"]]
    if lacking := [name for name in (*names, *FOR_THE_TESTS) if not is_installed(name)]:
        sys.exit(f"This Python lacks {', '.join(lacking)}, so the check installs into .venv.")
