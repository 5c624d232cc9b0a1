"""The manual's examples run as they are printed: each page's `python` and `bash` blocks, in order, in one folder."""

import re
import shlex
from pathlib import Path

import pytest

import torch_adadmm
from torch_adadmm.cli import predict, train
from torch_adadmm.losses import LOSSES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = {
    "adadmm": lambda words: train.main(["transport=threads", "workers=2", *words]),
    "adadmm-predict": predict.main,
    "torchrun": lambda _: 0,  # slow to start, and run by tests/cli/test_commands.py
    "tensorboard": lambda _: 0,  # serves until it is stopped
}


def run_examples(page):
    """Returns the names that its Python has defined."""
    blocks = re.findall(r"^```(python|bash)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)
    assert blocks
    names = {"__name__": "example"}
    for language, code in blocks:
        if language == "python":
            exec(compile(code, page, "exec"), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            command, *words = shlex.split(line, comments=True)
            assert COMMANDS[command](words) == 0, line
    return names


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", ["README.md", *(f"docs/{name}.md" for name in ("guide", "python", "install", "problems"))]
)
def test_the_examples_run(page, capsys):
    run_examples(page)
    assert "warning:" not in capsys.readouterr().err


def test_the_example_of_a_new_loss_trains(monkeypatch, capsys):
    monkeypatch.setitem(LOSSES, "log_cosh", run_examples("docs/architecture.md")["LogCosh"])
    assert COMMANDS["adadmm"](["problem.loss=log_cosh"]) == 0
    assert capsys.readouterr().out.startswith("converged")


def test_the_readme_lists_every_page():
    readme, *others = PAGES
    assert [page.name for page in others if f"](docs/{page.name}) |" not in readme.read_text()] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in torch_adadmm.__all__ if f"`{name}`" not in page] == []
