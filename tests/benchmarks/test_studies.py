import sys

import pytest
from sklearn.datasets import dump_svmlight_file

from benchmarks.studies import bandwidth, methods, processes
from benchmarks.studies.__main__ import main
from benchmarks.studies.generated import dense_problem, sparse_problem, stored_bytes
from benchmarks.studies.memory import WORKERS, held_bytes
from benchmarks.studies.meter import metered
from benchmarks.studies.rounds import Objectives
from benchmarks.studies.study import Table


@pytest.fixture
def folder(tmp_path, monkeypatch):
    problem = sparse_problem(20_000, 8, 2)
    for name in ("a9a", "w8a"):
        dump_svmlight_file(problem.x, problem.y, str(tmp_path / name), zero_based=False)
    for study in (processes, bandwidth, methods):
        monkeypatch.setattr(study, "NAMES", ("a9a",))
    return str(tmp_path)


def test_a_table_is_markdown():
    table = Table("Caption.", ["name", "a", "b"], [["x", 12345.6, 0.12345]])
    assert table.markdown() == "Caption.\n\n| name | a | b |\n| --- | --- | --- |\n| x | 12,346 | 0.123 |"


@pytest.mark.parametrize("name", ["processes", "rounds", "bandwidth", "many_workers", "methods", "device"])
def test_a_study_prints_whole_tables(folder, capsys, name):
    main([folder, name, "--size", "0.01", "--repeats", "1"])
    output = capsys.readouterr().out
    tables = [block.splitlines() for block in output.split("\n\n") if block.startswith("|")]
    assert tables and "not reached" not in output
    assert all(len(lines) > 2 and len({line.count("|") for line in lines}) == 1 for lines in tables)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [(["speed"], "not a study"), (["rounds"], "no such file"), (["--size", "0"], "--size above 0")],
)
def test_a_wrong_command_is_refused(tmp_path, capsys, arguments, complaint):
    with pytest.raises(SystemExit):
        main([str(tmp_path), *arguments])
    assert complaint in capsys.readouterr().err


def test_the_meter_counts_every_local_solve_and_its_vectors():
    report, meter = metered(dense_problem(300, 10), 3)
    solves = [one for one in meter.exchanges if one.iterating]
    assert len(solves) == sum(worker.updates for worker in report.workers) < len(meter.exchanges)
    assert min(min(one.sent, one.received) for one in solves) > 8 * 10


def test_the_first_iteration_below_an_objective_counts_even_if_a_later_one_is_worse():
    objectives = Objectives()
    for iteration, value in enumerate([3.0, 1.0, 2.0, 0.5]):
        objectives.certified(iteration, {"loss/objective": value})
    assert [objectives.first_below(value) for value in (1.5, 0.1)] == [1, "not reached"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_workers_peak_memory_includes_its_shard():
    problem = dense_problem(40_000, 50)
    assert held_bytes(problem) > 0.5 * stored_bytes(problem.x) / WORKERS
