"""The model's two files: model.npz for programs, and coefficients.csv for people."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_adadmm.data.cells import is_missing
from torch_adadmm.data.files import check_readable
from torch_adadmm.data.labels import label_text
from torch_adadmm.data.layout import Layout
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.atomic import replacing
from torch_adadmm.outputs.sheet import write_sheet
from torch_adadmm.run.result import Model

FORMAT_VERSION = 4
MODEL_FILE = "model.npz"
FIRST_RELEASE_LINKS = {"poisson": "log", "logistic": "logit"}  # for its models, which hold none. Add no new loss.
PARAMETERS = {"tweedie": "power", "quantile": "quantile"}  # the problem's key without which a loss cannot be scored

# The first release opens no layout that has another field than these. Add none.
_FIELDS_OF_VERSION_1 = frozenset(
    {"format", "columns", "names", "target", "dropped", "delimiter", "weight", "zero_based", "notes", "encoding"}
    | {"decimal", "grouped", "title_lines", "row_labels", "text", "categorical", "missing", "levels", "fills"}
)


@dataclass(frozen=True)
class StoredModel(Model):
    parameter: float | None = None  # see PARAMETERS


def parameter_of(loss: str, problem: Mapping[str, Any]) -> float | None:
    return problem.get(PARAMETERS[loss]) if loss in PARAMETERS else None


def write_model(path: Path, model: Model, layout: Layout | None = None, parameter: float | None = None) -> None:
    """`layout` is that of the training file. Without one, it is a table of the features and then the target."""
    width = len(model.feature_names)
    layout = layout or Layout("table", width + 1, (*model.feature_names, "target"), width, (), ",")
    version, stored = _stored(layout.without_splits())
    if model.link != FIRST_RELEASE_LINKS.get(model.loss, "identity"):  # version 1 goes by the loss's name
        version = max(version, 2)
    more: dict[str, Any] = {} if parameter is None else {PARAMETERS[model.loss]: np.array(float(parameter))}
    if model.targets:
        version, more["targets"] = 4, np.array(model.targets, dtype=str)
    with replacing(path, durable=True) as file:
        np.savez(
            file,
            coef=model.coef,
            intercept=model.intercept,
            classes=np.array(model.classes or ()),  # None would need a pickle
            feature_names=np.array(model.feature_names, dtype=str),
            loss=np.array(model.loss),
            link=np.array(model.link),
            layout=np.array(json.dumps(stored).encode()),
            format_version=np.array(version),
            **more,
        )


def _stored(layout: Layout) -> tuple[int, dict[str, object]]:
    """The earliest version that holds the layout, and its fields in that version."""
    fields, unset = asdict(layout), asdict(Layout(layout.format))
    stored = {key: value for key, value in fields.items() if key in _FIELDS_OF_VERSION_1 or value != unset[key]}
    levels = (of for at, of in zip(layout.text, layout.levels, strict=False) if at not in layout.categorical)
    has_na = any(any(map(is_missing, of)) for of in levels)  # which version 1 takes for an empty cell
    if layout.shifts:
        return 3, stored
    return 2 if has_na or stored.keys() - _FIELDS_OF_VERSION_1 else 1, stored


def find_model(path: Path) -> Path:
    """The model's file, given that or the folder of its run."""
    if not path.is_dir():
        return path
    if (path / MODEL_FILE).exists():
        return path / MODEL_FILE
    if job := min(path.glob(f"*/{MODEL_FILE}"), default=None):
        raise InputError(f"{path} holds several runs, or a sweep. Name the folder of one, such as {job.parent}.")
    raise InputError(f"{path} holds no {MODEL_FILE}. Name the folder of a run that has ended with a model.")


def read_model(path: Path) -> Model:
    return read_saved(path)[0]


def read_saved(path: Path) -> tuple[StoredModel, Layout]:
    """The model, and the layout of the file that it was trained on."""
    check_readable(path, "the model's path")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            if int(arrays["format_version"]) <= FORMAT_VERSION:
                return _unpack(arrays)
    except Exception:  # zipfile and numpy raise a dozen kinds, depending on the byte that is wrong
        raise InputError(
            f"{path} is damaged, or is not a model from adadmm. Name a run's {MODEL_FILE}, or train the model again."
        ) from None
    raise InputError(f"{path} is from a newer release. Upgrade torch-adadmm.")


def _unpack(arrays: Mapping[str, np.ndarray]) -> tuple[StoredModel, Layout]:
    coef, intercept = (arrays[key].astype(np.float64, casting="safe") for key in ("coef", "intercept"))
    classes, names = tuple(arrays["classes"].tolist()), arrays["feature_names"].tolist()
    stored = json.loads(arrays["layout"].item())
    stored |= {key: tuple(value) for key, value in stored.items() if isinstance(value, list)}
    targets = tuple(arrays["targets"].tolist()) if "targets" in arrays else ()
    if targets:
        outputs: tuple[int, ...] = (len(targets),)
    elif classes:
        outputs = () if len(classes) == 2 else (len(classes),)
    else:
        outputs = intercept.shape[:1]
    if coef.shape != (*outputs, len(names)) or intercept.shape != outputs:
        raise ValueError("The arrays do not fit together.")
    loss = str(arrays["loss"])
    link = str(arrays.get("link", FIRST_RELEASE_LINKS.get(loss, "identity")))
    parameter = None if (found := parameter_of(loss, arrays)) is None else float(found)
    return StoredModel(coef, intercept, classes or None, names, loss, link, parameter, targets=targets), Layout(
        **stored
    )


def write_coefficients(path: Path, model: Model) -> None:
    """Several outputs come in turn. A first column names the target or the class, or counts the components."""
    several, rows = model.coef.ndim == 2, np.atleast_2d(model.coef)
    outputs = [label_text(label) for label in model.targets or model.classes or range(len(rows))]
    lines: list[list[object]] = [
        ["target" if model.targets else "class" if model.classes else "component", "feature", "coefficient"]
    ]
    for output, coef in zip(outputs, rows, strict=False):
        nonzero = np.flatnonzero(coef)
        largest_first = nonzero[np.argsort(-np.abs(coef[nonzero]), kind="stable")]
        lines += ([output, model.feature_names[column], float(coef[column])] for column in largest_first)
    write_sheet(path, lines if several else (line[1:] for line in lines))
