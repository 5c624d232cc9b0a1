"""The model's two files: model.npz for programs, and coefficients.csv for people."""

import csv
import io
import zipfile
from pathlib import Path

import numpy as np

from torch_adadmm.data.labels import label_text
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.atomic import replacing
from torch_adadmm.run.result import Model

FORMAT_VERSION = 1


def write_model(path: Path, model: Model) -> None:
    with replacing(path, durable=True) as file:
        np.savez(
            file,
            coef=model.coef,
            intercept=model.intercept,
            classes=np.array(model.classes or ()),  # None would need a pickle
            feature_names=np.array(model.feature_names, dtype=str),
            loss=np.array(model.loss),
            format_version=np.array(FORMAT_VERSION),
        )


def read_model(path: Path) -> Model:
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        version = int(arrays["format_version"])
        if version <= FORMAT_VERSION:
            return Model(
                coef=arrays["coef"],
                intercept=arrays["intercept"],
                classes=tuple(arrays["classes"].tolist()) or None,
                feature_names=arrays["feature_names"].tolist(),
                loss=str(arrays["loss"]),
            )
    except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or is not a model from adadmm. Train the model again.") from None
    raise InputError(f"{path} is from a newer release. Upgrade torch-adadmm.")


def write_coefficients(path: Path, model: Model) -> None:
    """A model with several outputs lists them in turn. A first column names the class, or counts the components."""
    several, rows = model.coef.ndim == 2, np.atleast_2d(model.coef)
    outputs = [label_text(label) for label in model.classes or range(len(rows))]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["class" if model.classes else "component"] * several + ["feature", "coefficient"])
    for at, coef in enumerate(rows):
        nonzero = np.flatnonzero(coef)
        for column in nonzero[np.argsort(-np.abs(coef[nonzero]), kind="stable")]:
            writer.writerow([outputs[at]] * several + [model.feature_names[column], float(coef[column])])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
