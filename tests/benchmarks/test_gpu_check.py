import json
import sys
from pathlib import Path

import pytest

from scripts import gpu_check, gpu_check_probe
from scripts.gpu_check import Check, compared
from scripts.gpu_check_steps import ROOT, Step, StepFailed, anonymous, output_of


@pytest.fixture
def machine(monkeypatch):
    """Sets what torch finds, and what nvidia-smi lists."""

    def pretend(gpus, reason=None, listed=""):
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        monkeypatch.setattr(Check, "ask", lambda *_: {"facts": {}, "gpus": gpus, "reason": reason})
        monkeypatch.setattr(Check, "_optional", lambda _, name, *__: listed if name == "nvidia-smi" else "")

    return pretend


@pytest.fixture
def on_cpu(tmp_path, monkeypatch):
    monkeypatch.setattr(Check, "ask", lambda _, *words: json.loads(json.dumps(gpu_check_probe.answer(words))))
    return Check(tmp_path, 60, 200, device="cpu")


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_benchmark_runs_on_a_cpu(on_cpu, kind, dtype):
    objective = float(on_cpu.fits(kind, dtype).partition("objective ")[2].partition(",")[0])
    assert 0.3 < objective < 0.68  # log 2 without a model


def test_the_report_has_the_versions(on_cpu):
    assert f"numpy {gpu_check_probe.np.__version__}" in on_cpu.ask("machine")["facts"]["packages"]


@pytest.mark.parametrize("objective", [0.502, float("nan"), None])
def test_another_objective_than_the_cpus_fails(objective):
    with pytest.raises(StepFailed, match=r"but 0\.5 on the CPU"):
        compared(objective, 0.5)


def test_the_baseline_reaches_our_objective_on_a_cpu(on_cpu):
    assert abs(float(on_cpu.probe().rpartition("off by ")[2])) < 2e-4


def test_without_a_gpu_every_step_is_skipped_with_the_reason(machine, capsys):
    machine(0, "torch is built without CUDA")
    assert gpu_check.main([]) == 0
    skipped = [line for line in capsys.readouterr().out.splitlines() if line.startswith("skipped")]
    assert len(skipped) == 9 and all(line.endswith("but torch is built without CUDA") for line in skipped)


def test_a_gpu_that_torch_cannot_use_fails_with_the_way_out(machine, capsys):
    machine(0, "torch is built without CUDA", listed="Card, 550.54")
    assert gpu_check.main([]) == 1
    out = capsys.readouterr().out
    assert "550.54" in out and "pip install" in out


def test_a_step_that_fails_or_hangs_hides_no_other(machine, monkeypatch, capsys):
    def python(code, seconds=60):
        return lambda: output_of([sys.executable, "-c", code], seconds)

    steps = [
        Step("raises", 1, python("import os; raise OSError(os.getcwd() + '/file')")),
        Step("hangs", 1, python("import time; time.sleep(600)", 0.1)),
        Step("works", 1, python("print('fine')")),
        Step("pair", 2, python("")),
    ]
    machine(1)
    monkeypatch.setattr(Check, "steps", lambda _: steps)
    assert gpu_check.main([]) == 1
    out = " ".join(capsys.readouterr().out.split())
    assert "FAILED raises exit code 1 FAILED hangs no end after 0.1 s passed works fine skipped pair" in out
    assert "OSError: <clone>/file" in out and str(ROOT) not in out


def test_a_failure_names_no_host_or_user(monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "node7")
    monkeypatch.setattr("getpass.getuser", lambda: "ada")
    text = f"adadmm on node7.lab.example [192.0.2.1]:29500 at 12:30:01, /tmp/of-ada/x, {Path.home()}/y"
    assert anonymous(text) == "adadmm on <host> [<address>]:29500 at 12:30:01, /tmp/of-<user>/x, <home>/y"
