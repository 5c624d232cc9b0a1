"""A user's names, labels and paths stay text wherever they go."""

import csv
import re
import shlex
from importlib.metadata import version

import pytest
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from torch_adadmm import load_model
from torch_adadmm.cli.quoting import path_as_text

NAMES = ["=SUM(A1)", "+cmd", "-x", "@y"]
ESCAPE = "\x1b[31m"


def cells(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def write_classes(path, labels):
    """Row i belongs to the class whose column holds a 1."""
    rows = [[*(int(at == i) for at in range(len(labels))), label] for i, label in enumerate(labels)]
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([[*NAMES[: len(labels)], "y"], *rows * 3])


def test_names_and_labels_are_no_formulas(adadmm, predict, here):
    write_classes(here / "a.csv", NAMES)
    code, out, _ = adadmm("problem=logistic data.path=a.csv output_dir=run")
    assert code == 0
    assert re.search(r"nonzeros +\d+ of 16 \(4 features × 4 outputs\)", out)
    marked = [f"'{name}" for name in NAMES]
    _, *rows = cells(here / "run" / "coefficients.csv")
    assert {row[0] for row in rows} == {row[1] for row in rows} == set(marked)
    assert predict("run a.csv -o p.csv").code == 0
    assert [row[0] for row in cells(here / "p.csv")[1:]] == marked * 3
    assert load_model("run").feature_names_in_.tolist() == NAMES


def test_a_label_that_is_a_number_stays_one(adadmm, predict, here):
    write_classes(here / "a.csv", [-1, 1])
    adadmm("problem=svm data.path=a.csv output_dir=run")
    assert predict("run a.csv").out.split() == ["prediction", *["-1", "1"] * 3]


def test_swept_text_is_no_formula_and_no_markup(adadmm, here):
    (here / "a.csv").write_text("=A1,<b>*x*</b>\n1,2\n2,4\n3,7\n")
    assert adadmm("-m data.path=a.csv \"data.target='=A1','<b>*x*</b>'\" output_dir=sweep").code == 0
    assert {row[2] for row in cells(here / "sweep" / "summary.csv")} == {"data.target", "'=A1", "<b>*x*</b>"}
    files = list(here.rglob("events.out.*"))
    assert len(files) == 2 and not any(re.search("[<*]", str(file.relative_to(here))) for file in files)
    values = [v for file in files for e in LegacyEventFileLoader(str(file)).Load() for v in e.summary.value]
    assert values
    for value in values:
        # TensorBoard renders descriptions and the text plugin's values, and shows all else as it is.
        assert re.fullmatch(r"[\w/]+", value.tag) and not value.metadata.summary_description
        assert value.metadata.plugin_data.plugin_name in ("", "hparams")


def test_no_escape_reaches_the_terminal_or_the_log(adadmm, predict, here):
    write_classes(here / f"{ESCAPE}.csv", ["a\u202eb", "b"])
    ends = [
        adadmm(f"problem=logistic data.path={ESCAPE}.csv output_dir={ESCAPE}"),
        predict(f"{ESCAPE} {ESCAPE}.csv"),
        adadmm(f"data.path={ESCAPE}"),
        adadmm(f"data.target={ESCAPE}"),
        predict(f"{ESCAPE}x line.csv"),
    ]
    assert [end.code for end in ends] == [0, 0, 2, 2, 2]
    for text in [*(end.out + end.err for end in ends), (here / ESCAPE / "train.log").read_text()]:
        assert not re.search("[\x1b\u202e]", text) and re.search(r"\\x1b\[31m|\\u202e", text)


@pytest.mark.parametrize("name", ["my data", "a=b", "a[1] (2)", "données 数据", "0.10", 'it\'s "so" #1\\'])
def test_a_path_needs_no_quotes_for_hydra(adadmm, predict, here, name):
    (here / "line.csv").rename(here / f"{name}.csv")
    assert adadmm(shlex.join([f"data.path={name}.csv", f"data.test_path={name}.csv", f"output_dir={name}"])).code == 0
    assert predict(shlex.join([name, f"{name}.csv"])).code == 0


@pytest.mark.parametrize("key", ["data.target_path", "data.validation_path", "data.test_target_path", "problem.init"])
def test_every_key_that_takes_a_path_is_quoted(key):
    assert path_as_text(f"{key}=é 1") == f"{key}='é 1'"


@pytest.mark.parametrize("name", ["a,b", "é, b=[c]", 'it\'s, "so"'])
def test_the_quotes_that_a_message_shows_work(adadmm, here, name):
    (here / "line.csv").rename(here / f"{name}.csv")
    advice = []
    for line in (f"data.path={name}.csv", f"output_dir={name}"):
        code, _, err = adadmm(shlex.quote(line))
        assert code == 2
        advice.append(re.search(r"(?:quote it:|for a list, or) (.*)(?:\. In a list| for text)", err)[1])
    assert adadmm(" ".join(advice)).code == 0
    assert (here / name / "model.npz").exists()


def test_both_commands_give_their_version(adadmm, predict, capsys):
    for name, command in {"adadmm": adadmm, "adadmm-predict": predict}.items():
        with pytest.raises(SystemExit, match="0"):
            command("--version")
        assert capsys.readouterr().out == f"{name} {version('torch-adadmm')}\n"
