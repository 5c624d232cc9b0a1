import csv
import sys

from matplotlib.figure import Figure

from torch_adadmm.outputs.record import Record, read_record
from torch_adadmm.outputs.summary import Entry, ranked
from torch_adadmm.outputs.summary_plot import plot_summary

SWEEP = "-m data.path=line.csv problem.alpha=0.5 admm.rho=auto,2 output_dir=sweep"


def entry(rho, status, seconds, gap=None):
    record = Record(status, gap=gap, iterations=5, solve_seconds=seconds, resolved={"rho": 1.0})
    return Entry(f"rho={rho}", {"admm.rho": rho, "data.path": "$\\a{$"}, record)


ENTRIES = [
    entry("auto", "converged", 2, 1e-5),
    entry("10", "converged", 3, 1e-6),
    entry("2", "time_limit", 9, 0.1),
    entry("3", "max_iter", 1),
    entry("1e-05", "diverged", 0.1),
    entry("4", "failed", 0),
]


def test_converged_jobs_rank_by_time_and_the_rest_by_how_near_they_came():
    assert ranked(reversed(ENTRIES)) == ENTRIES


def test_the_plot_has_a_mark_for_every_job_and_orders_values_as_numbers(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda self, *_, **__: figures.append(self))
    plot_summary(tmp_path / "summary.png", ENTRIES)
    panels = figures[0].axes
    assert [panel.get_xlabel() for panel in panels[4:]] == ["ρ", "γ", "τ", "data.path"]
    assert [label.get_text() for label in panels[4].get_xticklabels()] == ["1e-05", "2", "3", "4", "10", "auto\n(1)"]
    assert {sum(line.get_marker() != "None" for line in panel.lines) for panel in panels} == {len(ENTRIES)}


def test_the_summary_holds_each_jobs_record_even_without_matplotlib(adadmm, here, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, out, err = adadmm(SWEEP)
    assert (code, err.count("pip install matplotlib")) == (0, 1)
    rows = list(csv.DictReader((here / "sweep" / "summary.csv").read_text().splitlines()))
    assert [row["job"] for row in rows] == [line.split()[0] for line in out.splitlines()[1:3]]
    assert {row["admm.rho"] for row in rows} == {"auto", "2"}
    for row in rows:
        record = read_record(here / "sweep" / row["job"] / "result.json")
        assert (float(row["rho"]), float(row["objective"])) == (record.resolved["rho"], record.objective)


def test_held_out_scores_are_shown_and_are_columns(adadmm, here):
    out = adadmm(f"{SWEEP} data.test_path=line.csv").out
    assert out.splitlines()[0].split()[-2:] == ["test_loss", "test_r2"]
    rows = csv.DictReader((here / "sweep" / "summary.csv").read_text().splitlines())
    assert [round(float(row["test_r2"]), 2) for row in rows] == [0.96, 0.96]
    assert (
        "R² 0.96, on 4 rows"
        in adadmm("data.path=line.csv problem.alpha=0.5 data.test_path=line.csv admm.tol=1e-12").out
    )


def test_someone_elses_summary_is_not_replaced(adadmm, here):
    theirs = here / "sweep" / "summary.csv"
    theirs.parent.mkdir()
    theirs.write_text("mine\n")
    code, _, err = adadmm(SWEEP)
    assert (code, theirs.read_text(), list(theirs.parent.iterdir())) == (2, "mine\n", [theirs])
    assert "summary.csv is not from an adadmm sweep" in err
