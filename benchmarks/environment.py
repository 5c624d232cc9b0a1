"""Installs the peers apart from the project, whose version of numpy they do not all accept."""

import subprocess
import sys

from benchmarks.runner import PEERS_PYTHON, ROOT

_INSTALL_SECONDS = 1800


def install_peers(distributed: bool) -> None:
    """Does nothing if the same requirements are installed already."""
    home = PEERS_PYTHON.parent.parent.resolve()  # checkouts may share it through a link
    lists = [ROOT / "benchmarks" / name for name in ("peers.txt", "distributed.txt")[: 1 + distributed]]
    stamps = {home / f"installed-{path.stem}": f"{home}\n{path.read_text()}" for path in lists}
    if all(stamp.exists() and stamp.read_text() == wanted for stamp, wanted in stamps.items()):
        return
    print(f"Installing the peers into {home.name}", file=sys.stderr)
    if not (home / "bin" / "pip").exists():
        _run(sys.executable, "-m", "venv", str(home))
    _run(str(PEERS_PYTHON), "-m", "pip", "install", *(f"--requirement={path}" for path in lists))
    for stamp, wanted in stamps.items():
        stamp.write_text(wanted)


def _run(*command: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True, timeout=_INSTALL_SECONDS)
    if done.returncode:
        raise RuntimeError(f"{done.stdout}{done.stderr}\nThe peers could not be installed: {' '.join(command)} failed.")
