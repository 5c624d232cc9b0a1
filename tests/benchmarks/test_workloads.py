"""The workloads whose peers this environment has too, at small sizes."""

import sys
import time

import pytest

from benchmarks import cliffs, generators, workloads
from benchmarks.timing import repeated
from benchmarks.workloads_child import plain_pca


@pytest.fixture
def effort(tmp_path, monkeypatch):
    monkeypatch.setattr(workloads, "PEERS_PYTHON", sys.executable)
    return workloads.Effort(repeats=1, limit=10, log=tmp_path / "log")


def test_highs_is_given_the_cross_validation_that_ours_solves(effort):
    race = workloads.fused_quantile(effort, rows=40, columns=3, path_length=3, path_ratio=0.1, tol=1e-7)
    assert race.ours.score == pytest.approx(race.theirs.score, rel=1e-3)


def test_sparse_components_explain_a_little_less_than_plain_ones(effort):
    race = workloads.sparse_pca(effort, generators.sorted_corpus(rows=60, columns=20)[0])
    assert 0.9 * race.theirs.score < race.ours.score <= race.theirs.score


def test_a_peer_that_fails_is_reported_with_its_log(effort):
    with pytest.raises(RuntimeError, match="plain_pca did not finish"):
        workloads._time_peer(plain_pca, effort)
    assert "TypeError" in effort.log.read_text()


def test_a_cliff_is_the_first_setting_over_the_second():
    _, loose, tight, ratio, *_ = cliffs.loose_tolerance(repeats=1, limit=10, rows=20, columns=10)
    assert ratio == loose / tight


@pytest.mark.parametrize(("limit", "fits"), [(0, 1), (60, 3)])
def test_a_fit_is_repeated_only_within_the_limit(limit, fits):
    calls = []
    repeated(lambda: calls.append(time.sleep(0.001)), repeats=3, limit=limit)
    assert len(calls) == fits
