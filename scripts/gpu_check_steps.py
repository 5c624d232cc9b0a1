"""Runs one step of scripts/gpu-check in a process of its own, and words its result for a stranger to read."""

import getpass
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

ROOT = Path(__file__).resolve().parents[1]
GRACE_SECONDS = 40  # torchrun gives its ranks 30
TAIL_LINES = 60
ANSWER = "answer: "  # begins the line that holds it, among whatever else a process prints


class StepFailed(Exception):
    """The first line is the cause, and the rest is the step's output."""


@dataclass(frozen=True)
class Step:
    name: str
    gpus: int  # how many it needs
    run: Callable[[], str]  # says what it found


@dataclass(frozen=True)
class Verdict:
    name: str
    status: Literal["passed", "FAILED", "skipped"]
    text: str


def judge(step: Step) -> Verdict:
    print(f"Running: {step.name}", file=sys.stderr, flush=True)
    try:
        return Verdict(step.name, "passed", step.run())
    except StepFailed as error:
        return Verdict(step.name, "FAILED", str(error))
    except Exception as error:  # the other steps must still run
        return Verdict(step.name, "FAILED", f"{type(error).__name__}: {error}")


def output_of(command: Sequence[str], seconds: float) -> str:
    # A file, as a pipe would stay open while any process that the command has started lives.
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            command, cwd=ROOT, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )
        try:
            cause = f"exit code {process.returncode}" if process.wait(seconds) else None
        except subprocess.TimeoutExpired:
            cause = f"no end after {seconds:g} s"
        finally:
            _end(process)
        log.seek(0)
        output = log.read()
    if cause:
        raise StepFailed("\n".join([cause, *output.splitlines()[-TAIL_LINES:]]))
    return output


def _end(process: subprocess.Popen[bytes]) -> None:
    for number in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, number)
        with suppress(subprocess.TimeoutExpired):
            process.wait(GRACE_SECONDS)


def anonymous(text: str) -> str:
    """Without the folders, names and addresses that tell whose machine this is."""
    folders = {sys.prefix: "<venv>", sys.base_prefix: "<python>", str(ROOT): "<clone>", str(Path.home()): "<home>"}
    for folder in sorted(folders, key=len, reverse=True):
        text = text.replace(f"{folder}/", f"{folders[folder]}/")
    names = {rf"{re.escape(socket.gethostname().partition('.')[0])}(\.[\w-]+)*": "<host>"}
    with suppress(KeyError, OSError):  # a container's user may have no name
        names[re.escape(getpass.getuser())] = "<user>"
    names[r"\d{1,3}(\.\d{1,3}){3}|([0-9a-f]{0,4}:){3,7}[0-9a-f]{1,4}"] = "<address>"
    for pattern, mark in names.items():
        text = re.sub(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])", mark, text, flags=re.IGNORECASE)
    return text
