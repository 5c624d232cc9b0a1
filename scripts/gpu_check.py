"""Runs the CUDA and NCCL tests and a short benchmark against the CPU, and prints one report to send back."""

import argparse
import json
import math
import os
import sys
import tempfile
import textwrap
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from scripts.gpu_check_steps import ANSWER, ROOT, Step, StepFailed, Verdict, anonymous, judge, output_of
from torch_adadmm.outputs.record import Record, read_record

WHOLE_CHECK = 430.0  # seconds. With those that ending a process may take, that is under 8 minutes.
AGREEMENT = 1e-3  # ten times the gap at which a run stops
OTHER_BUILD = (
    "Install a build of torch that suits the driver and the GPU, and run this again:\n"
    ".venv/bin/pip install --force-reinstall -c constraints.txt torch --index-url URL\n"
    "PyTorch's install page gives the URL for each CUDA version, and nvidia-smi shows the driver's."
)


@dataclass
class Check:
    folder: Path
    seconds: float  # for each process
    rows: int
    device: str = "cuda"  # with "cpu", the benchmark itself can be tested
    facts: dict[str, str] = field(default_factory=dict)
    gpus: int = 0
    deadline: float = field(default_factory=lambda: time.monotonic() + WHOLE_CHECK)
    lack: str = "the GPUs could not be counted"  # why there are no more

    def steps(self) -> list[Step]:
        cases = [(kind, dtype) for kind in ("dense", "sparse") for dtype in ("float32", "float64")]
        return [
            Step("tests marked cuda", 1, partial(self.tests, "cuda and not nccl")),
            *(Step(f"{kind}, {dtype}", 1, partial(self.fits, kind, dtype)) for kind, dtype in cases),
            Step("many-class probe", 1, self.probe),
            Step("tests marked nccl", 2, partial(self.tests, "nccl")),
            *(Step(f"torchrun, {backend}", 2, partial(self.ranks, backend)) for backend in ("gloo", "nccl")),
        ]

    def look(self) -> str:
        """Fails if the machine has GPUs and torch can use none: to skip everything would look like success."""
        self.facts["commit"] = self._optional("git", "describe", "--always", "--dirty") or "unknown"
        listed = self._optional("nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader")
        self.facts["driver"] = "; ".join(dict.fromkeys(listed.splitlines())) or "nvidia-smi lists no GPU"
        found = self.ask("machine")
        self.facts |= found["facts"]
        self.gpus, self.lack = found["gpus"], found["reason"] or f"torch finds {found['gpus'] or 'none'}"
        hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
        if listed and not self.gpus and not hidden:
            raise StepFailed(f"this machine has a GPU, but {self.lack}\n{OTHER_BUILD}")
        return f"{self.gpus} usable" + (f": {found['reason']}" if found["reason"] else "")

    def tests(self, marks: str) -> str:
        options = ["-q", "--tb=short", "--color=no", "-p", "no:cacheprovider", f"--basetemp={self.folder / 'tests'}"]
        # Other files need packages that this environment may lack.
        files = [str(path) for path in ROOT.glob("tests/**/test_*.py") if "pytest.mark.cuda" in path.read_text()]
        output = output_of([sys.executable, "-m", "pytest", *options, "-m", marks, *files], self._limit())
        summary = next(line for line in reversed(output.splitlines()) if " deselected" in line)
        if " passed" not in summary:
            raise StepFailed(f"no test ran: {summary}")
        return summary

    def fits(self, kind: str, dtype: str) -> str:
        found = self.ask("fits", kind, dtype, self.device, str(self.rows))
        cpu, gpu = found["cpu"], found["device"]
        if self.device == "cuda" and not found["device_bytes"]:
            raise StepFailed("device=cuda put nothing on a GPU")
        return (
            f"{found['shape'][0]} x {found['shape'][1]}: GPU {gpu['seconds']:.3f} s, CPU {cpu['seconds']:.3f} s, "
            f"{found['device_bytes'] / 2**20:.0f} MiB on the GPU; {compared(gpu['objective'], cpu['objective'])}"
        )

    def probe(self) -> str:
        found = self.ask("probe", self.device, str(self.rows))
        (seconds, ours), (other_seconds, other) = found["ours"], found["lbfgs"]
        if not ours <= (1 + AGREEMENT) * other:
            raise StepFailed(f"the objective is {ours}, but {other} by torch.optim.LBFGS")
        rows, columns, classes = found["shape"]
        return (
            f"{rows} x {columns}, {classes} classes: {seconds:.3f} s, torch.optim.LBFGS {other_seconds:.3f} s, "
            f"whose objective is off by {other / ours - 1:.0e}"
        )

    def ranks(self, backend: str) -> str:
        cpu = self._on_the_cpu
        torchrun = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
        run = self._train(backend, torchrun, "rank0_works=true", f"backend={backend}", f"device={self.device}")
        devices = [worker["device"] for worker in run.workers]
        if self.device == "cuda" and len(set(devices) - {"cpu"}) != 2:
            raise StepFailed(f"the workers ran on {devices}, not on two GPUs")
        return (
            f"{' and '.join(devices)} {run.solve_seconds:.3f} s for {run.iterations} iterations, "
            f"CPU {cpu.solve_seconds:.3f} s for {cpu.iterations}; {compared(run.objective, cpu.objective)}"
        )

    def ask(self, *words: str) -> dict[str, Any]:
        output = output_of([sys.executable, "-m", "scripts.gpu_check_probe", *words], self._limit())
        return json.loads(output.rpartition(f"\n{ANSWER}")[2].partition("\n")[0])

    @cached_property
    def _on_the_cpu(self) -> Record:
        self.ask("write", str(self.folder / "rows.libsvm"), str(self.rows))
        return self._train("cpu", [], "device=cpu", "workers=2")

    def _train(self, name: str, launcher: list[str], *keys: str) -> Record:
        files = [f"data.path='{self.folder / 'rows.libsvm'}'", f"output_dir='{self.folder / name}'", "overwrite=true"]
        problem = ["problem=logistic", f"problem.alpha={2 / self.rows}"]
        output_of([sys.executable, *launcher, "-m", "torch_adadmm", *files, *problem, *keys], self._limit())
        record = read_record(self.folder / name / "result.json")
        if record.status != "converged":
            raise StepFailed(f"the run by {name} ended as {record.status}: {record.message}")
        return record

    def _limit(self) -> float:
        if (left := self.deadline - time.monotonic()) <= 0:
            raise StepFailed(f"the check's {WHOLE_CHECK:g} s were up")
        return min(self.seconds, math.ceil(left))

    def _optional(self, *command: str) -> str:
        try:
            return output_of(command, self._limit()).strip()
        except (OSError, StepFailed):
            return ""


def compared(objective: float | None, on_cpu: float | None) -> str:
    if objective is None or on_cpu is None or not abs(objective - on_cpu) <= AGREEMENT * abs(on_cpu):
        raise StepFailed(f"the objective is {objective}, but {on_cpu} on the CPU")
    return f"objective {objective:.6g}, off by {abs(objective / on_cpu - 1):.0e}"


def verdicts_of(check: Check) -> list[Verdict]:
    verdicts = [judge(Step("GPUs", 0, check.look))]
    for step in check.steps():
        needs = f"needs {'a GPU' if step.gpus == 1 else 'two GPUs'}, but {check.lack}"
        verdicts.append(judge(step) if check.gpus >= step.gpus else Verdict(step.name, "skipped", needs))
    return verdicts


def report(facts: dict[str, str], verdicts: Sequence[Verdict]) -> str:
    lines, details = ["torch-adadmm: GPU check", "", *(f"{name:<10} {text}" for name, text in facts.items()), ""], []
    for verdict in verdicts:
        first, _, rest = (anonymous(verdict.text) if verdict.status == "FAILED" else verdict.text).partition("\n")
        lines.append(f"{verdict.status:<8} {verdict.name:<18} {first}")
        if rest:
            details += ["", f"{verdict.name}:", textwrap.indent(rest, "    ")]
    return "\n".join(lines + details)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("scripts/gpu-check", description=__doc__)
    parser.add_argument("--seconds", type=float, default=150, help="the time limit of each process (150)")
    parser.add_argument("--rows", type=int, default=100_000, help="of the benchmark's problems (100000)")
    arguments = parser.parse_args(argv)
    if arguments.rows < 100 or not arguments.seconds > 0:
        parser.error("--rows must be at least 100, and --seconds above 0")
    with tempfile.TemporaryDirectory(prefix="gpu-check-", ignore_cleanup_errors=True) as folder:
        check = Check(Path(folder), arguments.seconds, arguments.rows)
        verdicts = verdicts_of(check)
    print(report(check.facts, verdicts))
    return int(any(verdict.status == "FAILED" for verdict in verdicts))


if __name__ == "__main__":
    sys.exit(main())
