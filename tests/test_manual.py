"""The manual's examples run as they are printed: each page's `python` and `bash` blocks, in order, in one folder."""

import re
import shlex
from pathlib import Path

import pytest
from torch.distributed.run import parse_args

import torch_adadmm
from torch_adadmm.cli import predict, train
from torch_adadmm.cli.arguments import parse_arguments
from torch_adadmm.cli.compose import Composer
from torch_adadmm.cli.plan import make_plan
from torch_adadmm.losses import LOSSES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = {
    "adadmm": lambda words: train.main(["transport=threads", "workers=2", *words]),
    "adadmm-predict": predict.main,
    # Slow to start, so threads stand in for its ranks. tests/cli/test_commands.py starts the real one.
    "torchrun": lambda words: COMMANDS["adadmm"](parse_args(words).training_script_args),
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
    "page", ["README.md", *(f"docs/{name}.md" for name in ("guide", "python", "install", "problems", "probes"))]
)
def test_the_examples_run(page, capsys):
    run_examples(page)
    assert "warning:" not in capsys.readouterr().err


def test_the_example_of_a_new_loss_trains(monkeypatch, capsys):
    monkeypatch.setitem(LOSSES, "log_cosh", run_examples("docs/architecture.md")["LogCosh"])
    assert COMMANDS["adadmm"](["problem.loss=log_cosh"]) == 0
    assert capsys.readouterr().out.startswith("converged")


def test_every_torchrun_line_is_accepted_by_torchrun_and_by_rank_0(monkeypatch):
    text = "".join(page.read_text() for page in PAGES).replace("\\\n", "")
    lines = re.findall(r'torchrun (--[^`\n]* -m [^`"#\n]*)', text)
    assert len(lines) >= 3
    for line in lines:
        launch = parse_args(shlex.split(re.sub(r"\\?\$\w+", "1", line)))  # 1 stands for each of the shell's variables
        assert (launch.module, launch.training_script) == (True, "torch_adadmm")
        ranks = int(launch.nnodes.split(":")[0]) * int(launch.nproc_per_node)
        place = {"RANK": 0, "LOCAL_RANK": 0, "WORLD_SIZE": ranks, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 0}
        for name, value in place.items():
            monkeypatch.setenv(name, str(value))
        arguments = parse_arguments(launch.training_script_args)
        plan = make_plan(Composer("config", None), arguments.overrides, multirun=arguments.multirun)
        assert {job.settings.workers for job in plan.jobs} == {ranks - 1}


def test_the_readme_lists_every_page():
    readme, *others = PAGES
    assert [page.name for page in others if f"](docs/{page.name}) |" not in readme.read_text()] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in torch_adadmm.__all__ if f"`{name}`" not in page] == []
