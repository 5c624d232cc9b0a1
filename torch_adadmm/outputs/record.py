"""result.json: how a run stands, and what is needed to recognise the same run again."""

import json
import math
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from torch_adadmm.errors import InputError
from torch_adadmm.outputs.atomic import replacing
from torch_adadmm.run.result import Report, Result, Status

FORMAT_VERSION = 1
FINISHED = ("converged", "max_iter", "time_limit", "diverged")  # running it again would end the same way


@dataclass(frozen=True)
class Record:
    """The content of result.json. A figure that is unknown or not finite is None, as strict JSON has no infinity."""

    status: Status
    message: str = ""
    objective: float | None = None
    gap: float | None = None
    certificate: str | None = None
    loss: str | None = None  # the model's, which for proportions is not the one in `settings`
    alpha: float | None = None
    nonzeros: int | None = None
    features: int | None = None
    outputs: int = 1  # each has a coefficient for every feature: the components, the targets, or more than two classes
    targets: list[dict[str, Any]] | None = None  # of each of several: name, alpha, objective, gap and nonzeros
    test: dict[str, Any] | None = None  # on data.test_path: rows, loss, and the figures of `metrics.measure`
    cv: dict[str, Any] | None = None  # the same from the folds of problem.alpha=cv, without the loss
    iterations: int = 0
    rounds: float = 0.0
    max_delay: int = 0
    solve_seconds: float = 0.0
    proof_seconds: float = 0.0  # that ADMM stood still for a proof, which solve_seconds leaves out
    total_seconds: float = 0.0
    workers: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)  # as asked for, by dotted key
    resolved: dict[str, Any] = field(default_factory=dict)  # what `auto` and the like came to
    data: dict[str, Any] = field(default_factory=dict)  # the data.* keys
    data_fingerprint: str | None = None
    test_fingerprint: str | None = None
    resumed_from: int | None = None  # the iteration of the checkpoint that this attempt began at
    launch: str | None = None  # shared by the attempts of one torchrun command
    format_version: int = FORMAT_VERSION

    @property
    def method(self) -> str | None:
        """admm or newton. An earlier release recorded the iteration alone, and its first had only ADMM."""
        if not self.resolved:
            return None
        return str(
            self.resolved.get("method", "newton" if self.resolved.get("iteration") == "single_steps" else "admm")
        )

    def updated(self, report: Report) -> "Record":
        return replace(self, **_strict(asdict(report)))

    def with_targets(self, result: Result) -> "Record":
        if (each := result.each) is None:
            return self
        columns = each.alphas, each.objectives, each.gaps, (result.model.coef != 0).sum(1)
        rows = zip(result.model.targets, *(column.tolist() for column in columns), strict=True)
        keys = "name", "alpha", "objective", "gap", "nonzeros"
        return replace(self, targets=_strict([dict(zip(keys, row, strict=True)) for row in rows]))

    def validated(self, figures: dict[str, float] | None) -> "Record":
        return replace(self, cv=_strict(figures))

    def tested(self, figures: dict[str, float] | None) -> "Record":
        return replace(self, test=_strict(figures))


def write_record(path: Path, record: Record) -> None:
    text = json.dumps(_strict(asdict(record)), indent=2, allow_nan=False)
    with replacing(path) as file:
        file.write(f"{text}\n".encode())


def read_record(path: Path) -> Record:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        content = None
    marks = {"format_version": int, "status": str, "workers": list, "settings": dict}
    if not isinstance(content, dict) or not all(isinstance(content.get(key), kind) for key, kind in marks.items()):
        raise InputError(f"{path} is damaged, or is not from adadmm. Move it away, or choose another output_dir.")
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} is from a newer release. Upgrade torch-adadmm, or choose another output_dir.")
    return Record(**{each.name: content[each.name] for each in fields(Record) if each.name in content})


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Gives nested settings by dotted key, with the values that they have after a trip through result.json."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: _strict(value)}
    return flat


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
