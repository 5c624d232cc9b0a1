"""The `adadmm-predict` command. It imports neither torch nor Hydra."""

import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torch_adadmm.cli.arguments import CommandParser
from torch_adadmm.cli.console import say
from torch_adadmm.data.cells import quote
from torch_adadmm.data.files import find_files
from torch_adadmm.data.formats.workbook import SheetChoice
from torch_adadmm.data.reading.new_rows import NewRows
from torch_adadmm.data.source import user_path
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.model import StoredModel, find_model, read_saved
from torch_adadmm.prediction.deviances import Family
from torch_adadmm.prediction.links import check_exposed, scores_of
from torch_adadmm.prediction.metrics import describe, measure
from torch_adadmm.prediction.table import write_predictions
from torch_adadmm.run.result import Model


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code."""
    parser = CommandParser(
        "adadmm-predict",
        "Writes a model's predictions as CSV, a row for each row of DATA. "
        "If DATA holds the target, the score goes to stderr.",
    )
    parser.add_argument("run", type=user_path, metavar="RUN_DIR", help="the folder of a run, or its model.npz")
    parser.add_argument("data", type=user_path, metavar="DATA", help="a file, a folder or a glob, as for training")
    parser.add_argument("-o", "--output", type=user_path, metavar="FILE", help="the default is stdout")
    parser.add_argument(
        "--sheet", type=_sheet, help="of a workbook: a name, or a position from 0; the default is the training sheet"
    )
    parser.add_argument("--targets", type=user_path, metavar="FILE", help="to score by, if they are not in DATA")
    try:
        arguments = parser.parse_args(argv)
        output = None if arguments.output == Path("-") else arguments.output
        _predict(
            find_model(arguments.run),
            arguments.data,
            output,
            SheetChoice(arguments.sheet, "--sheet"),
            arguments.targets,
        )
    except InputError as error:
        say(f"error: {error}")
        return 2
    except BrokenPipeError:  # as after `| head`; Python would meet it again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        say(f"error: The predictions cannot be written: {error.strerror}. Check the disk's space.")
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return 0


def _sheet(text: str) -> str | int:
    return int(text) if re.fullmatch(r"0|-?[1-9][0-9]{0,8}", text) else text


def _predict(model_file: Path, data: Path, output: Path | None, sheet: SheetChoice, targets: Path | None) -> None:
    model, trained = read_saved(model_file)
    inputs = [*find_files(data, "DATA"), model_file, *(find_files(targets, "--targets") if targets else ())]
    if output and output.exists() and any(map(output.samefile, inputs)):
        raise InputError(f"--output would replace {output}, which is an input. Choose another name.")
    rows = NewRows(data, trained, model.feature_names, model.classes, sheet=sheet, targets=targets, names=model.targets)
    if rows.sheet_remark:
        say(f"{rows.sheet_remark} Choose another with --sheet.")
    # Only the scores are kept. Nothing is written before the last line has been found good.
    blocks = [
        (scores_of(b.features, model.coef, model.intercept, b.offsets), b.target, b.weights_or_ones()) for b in rows
    ]
    scores, target, weights = map(np.concatenate, zip(*blocks, strict=True))
    if trained.exposure is not None and model.classes is None:
        check_exposed(scores, model.link, data)
    _write(output, model, scores)
    if rows.unseen:
        say(rows.unseen)
    if rows.layout.target is not None:
        say(_score(rows, model, scores, target, weights))


def _write(output: Path | None, model: Model, scores: np.ndarray) -> None:
    if output is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        write_predictions(sys.stdout, model, scores)
        sys.stdout.flush()
        return
    try:
        file = output.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{output} cannot be written: {error.strerror}. Choose another --output.") from None
    with file:
        write_predictions(file, model, scores)


def _score(rows: NewRows, model: StoredModel, scores: np.ndarray, target: np.ndarray, weights: np.ndarray) -> str:
    family = Family(model.loss, model.parameter)
    if fault := rows.target_fault or ((misfit := family.misfit(target)) and f"The target {misfit}"):
        return f"Every row is predicted, but there is no score. {fault}"
    target = target.astype(np.float64)
    known = ~np.isnan(target.reshape(len(target), -1)).any(1)
    scored = known if rows.layout.exposure is None else known & ~np.isneginf(scores.reshape(len(scores), -1)[:, 0])
    text = "no score"
    if weights[scored].any():
        classify = model.classes is not None
        with np.errstate(all="ignore"):
            figures = measure(scores[scored], target[scored], weights[scored], model.link, classify, family)
        text = describe({"rows": int(scored.sum()), **figures})
    if unexposed := (known & ~scored).sum():
        text += f"; {unexposed:,} with an exposure of 0"
    if rows.without_target:
        text += f"; {rows.without_target:,} without a target"
    if rows.stranger is not None:
        unknown = (~known).sum() - rows.without_target
        text += f"; the model does not know {unknown:,} of the labels, such as {quote(rows.stranger)}"
    return text


if __name__ == "__main__":
    sys.exit(main())
