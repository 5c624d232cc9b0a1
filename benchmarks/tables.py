"""python -m benchmarks.tables FILE TARGET [DROP...] scores preset=auto on a held-out quarter, beside scikit-learn."""

import argparse
import json
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LogisticRegressionCV, RidgeCV
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from torch_adadmm.cli import predict, train


def split(file: Path, folder: Path, seed: int) -> tuple[Path, Path]:
    """Text is split by lines, so that both parts keep the file's dialect."""
    parts = folder / f"train{file.suffix}", folder / f"test{file.suffix}"
    header, *lines = [b""] if file.suffix == ".xlsx" else filter(bytes.strip, file.read_bytes().splitlines())
    frame = None if lines else read(file)
    held_out = np.random.default_rng(seed).random(len(lines if frame is None else frame)) < 0.25
    for part, chosen in zip(parts, (~held_out, held_out), strict=True):
        if frame is None:
            part.write_bytes(b"\n".join([header, *(lines[row] for row in np.flatnonzero(chosen)), b""]))
        else:
            frame[chosen].to_excel(part, index=False)
    return parts


def read(file: Path) -> Any:
    if file.suffix == ".xlsx":
        return pd.read_excel(file)
    header = file.read_bytes().splitlines()[0]
    return pd.read_csv(file, sep=next((mark for mark in "\t;," if mark.encode() in header), r"\s+"), na_values="?")


def score(truth: Any, predicted: Any, chances: Any) -> tuple[str, float]:
    if chances is None:
        return "R²", r2_score(truth, predicted)
    if chances.shape[1] == 2:
        return "AUC", roc_auc_score(truth, chances[:, 1])
    return "accuracy", accuracy_score(truth, predicted)


def ours(parts: Sequence[Path], target: str, drop: Sequence[str], keys: Sequence[str]) -> tuple[str, float]:
    run, output = parts[0].with_name("run"), parts[0].with_name("predictions.csv")
    named = [f"data.path={parts[0]}", f"data.target={json.dumps(target)}", f"data.drop={json.dumps(list(drop))}"]
    if train.main(["preset=auto", *named, f"output_dir={run}", *keys]):
        raise RuntimeError("adadmm did not train.")
    if predict.main([str(run), str(parts[1]), "--output", str(output)]):
        raise RuntimeError("adadmm-predict did not predict.")
    truth = read(parts[1])[target]
    found = pd.read_csv(output)[truth.notna()]
    chances = found.filter(like="probability_").to_numpy()
    return score(truth.dropna(), found["prediction"], chances if chances.size else None)


def peer(parts: Sequence[Path], target: str, drop: Sequence[str], classify: bool) -> list[float]:
    """It fills, scales, one-hot encodes and cross-validates. A regression gets a lasso, and then a ridge."""
    known, new = (read(part).drop(columns=list(drop)).dropna(subset=target) for part in parts)
    words = list(known.drop(columns=target).select_dtypes(exclude="number"))
    known[words], new[words] = known[words].astype(str), new[words].astype(str)
    columns = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), make_column_selector(dtype_include="number")),
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False, max_categories=500), words),
    )
    folds = KFold(5, shuffle=True, random_state=0)
    models = [LassoCV(cv=folds), RidgeCV(np.geomspace(1e-3, 1e4, 30))]
    scores = []
    for model in [LogisticRegressionCV(scoring="neg_log_loss", max_iter=300)] if classify else models:
        with warnings.catch_warnings(action="ignore"):
            fitted = make_pipeline(columns, model).fit(known.drop(columns=target), known[target])
            x = new.drop(columns=target)
            scores.append(score(new[target], fitted.predict(x), fitted.predict_proba(x) if classify else None)[1])
    return scores


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tables", description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("target")
    parser.add_argument("drop", nargs="*", help="columns that both leave out")
    parser.add_argument("--seed", type=int, default=0, help="of the split")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="one more key for adadmm")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        parts = split(options.file, Path(folder), options.seed)
        name, found = ours(parts, options.target, options.drop, options.set)
        theirs = peer(parts, options.target, options.drop, name != "R²")
    beside = ", ".join(f"{one:.3f}" for one in theirs)
    print(f"| {options.file.name} | {options.target} | {name} | {found:.3f} | {beside} |")


if __name__ == "__main__":
    main()
