from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold, PredefinedSplit

from tests.fitting import lose_worker_at, regression, settings_for, split
from tests.run.test_resumption import Attempt
from torch_adadmm.data import Rows
from torch_adadmm.errors import InputError, Interrupted
from torch_adadmm.outputs.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from torch_adadmm.outputs.identity import Identity
from torch_adadmm.problems.folds.dealing import settle_folds
from torch_adadmm.problems.folds.group_sizes import MOST
from torch_adadmm.problems.train import holding, train_on_rows
from torch_adadmm.run.requests import CountRows, Deal, Measure, Score
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.run.wire_types import WIRE_TYPES
from torch_adadmm.transport.wire.codec import Codec

CV = {"alpha": "cv", "folds": 3, "path_length": 3, "path_ratio": 0.01, "admm": {"tol": 1e-10}}
X, Y = (np.concatenate([part, part[:20]]) for part in regression())  # equal rows may be in different groups
GROUPS = np.random.default_rng(0).geometric(0.2, len(Y)) * -(2**40)


def shards(workers, x=X, y=Y, **columns):
    cuts = np.linspace(0, len(y), workers + 1).astype(int)
    parts = zip(split(x, y, workers), map(slice, cuts, cuts[1:]), strict=True)
    return [replace(rows, **{name: column[part] for name, column in columns.items()}) for rows, part in parts]


def select(rows, observer=None, **options):
    return train_on_rows(rows, settings_for(len(rows), **CV | options), observer).selection


def assert_losses_of(splits, selection):
    peer = LassoCV(alphas=selection.alphas, cv=list(splits), tol=1e-12, max_iter=10**5).fit(X, Y)
    assert selection.losses == pytest.approx(peer.mse_path_.T / 2, rel=1e-4)


def by_group(groups=GROUPS):
    return GroupKFold(3).split(X, groups=groups)


@pytest.mark.parametrize("workers", [1, 4])
def test_groups_are_dealt_as_scikit_learn_deals_them(workers):
    without_rows = Rows(X[:0], Y[:0])
    assert_losses_of(by_group(), select([*shards(workers, groups=GROUPS), without_rows], seed=workers))


def test_a_column_of_folds_decides_their_number():
    folds = np.arange(len(Y)) // 17
    assert_losses_of(PredefinedSplit(folds).split(), select(shards(3, folds=folds)))


@pytest.mark.parametrize("count", [MOST, MOST + 1, 4 * MOST])
def test_many_groups_give_even_folds_that_no_number_of_workers_changes(count):
    rng, codec, found = np.random.default_rng(0), Codec(WIRE_TYPES), []
    groups = np.concatenate([np.arange(count), rng.integers(count, size=count), np.zeros(count // 4, int)]) << 20
    rows = np.zeros((len(groups), 1)), np.zeros(len(groups))
    for workers in (1, 5):
        with holding(shards(workers, *rows, groups=groups), settings_for(workers, **CV)) as cluster:
            assert max(map(codec.payload_bytes, cluster.ask(CountRows()))) <= 16 * MOST
            settle_folds(cluster, 7)
            found.append(np.concatenate([folds for *_, folds in cluster.ask(Measure(identify=True))]))
    assert np.array_equal(*found) and len(np.unique(groups + found[0])) == count
    assert np.bincount(found[0]) == pytest.approx([len(groups) / 7] * 7, rel=0.005)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"groups": np.arange(80) % 2}, "in 2 groups, too few for 3 folds"),
        ({"groups": np.zeros(80, int)}, "in one group"),
        ({"folds": np.zeros(80, int)}, "in one fold"),
        ({"folds": np.arange(80) % 3 - 1}, "has the fold -1"),
        ({"folds": np.arange(80) % 3 * 2}, "No row has the fold 1"),
        ({"folds": np.arange(80) % 3, "groups": GROUPS}, "both a group and a fold"),
    ],
)
def test_columns_that_give_no_folds_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        select(shards(2, **columns))


def test_a_second_holder_knows_the_groups_folds():
    settings = settings_for(3, replicas=2, delay=DelaySettings((0.0, 0.0, 5.0)), **CV)
    result = train_on_rows(shards(3, groups=GROUPS), settings)
    assert result.report.workers[2].late
    assert_losses_of(by_group(), result.selection)


def test_a_new_worker_knows_the_groups_folds(monkeypatch):
    steps = lose_worker_at(monkeypatch, Deal | Score)
    assert_losses_of(by_group(), select(shards(2, groups=GROUPS)))
    assert len(steps) == 4


def stopped(folder, rows, folds, **options):
    with suppress(Interrupted):
        select(rows, attempt := Attempt(folds=folds), **options)
    write_checkpoint(folder / "state.npz", Checkpoint(Identity({}, {}), attempt.last))
    return read_checkpoint(folder / "state.npz").snapshot


@pytest.mark.parametrize(("name", "column"), [("groups", GROUPS), ("folds", np.arange(80) // 17)])
def test_finished_folds_of_a_column_outlast_a_resume_on_other_workers(tmp_path, name, column):
    resumed, order = Attempt(stopped(tmp_path, shards(3, **{name: column}), 2)), np.arange(80)[::-1]
    selection = select(shards(2, X[order], Y[order], **{name: column[order]}), resumed)
    assert_losses_of(by_group() if name == "groups" else PredefinedSplit(column).split(), selection)
    assert resumed.solves == CV["path_length"] * (1 + len(selection.losses) - 2)


def test_the_folds_of_other_groups_are_not_resumed(tmp_path):
    resumed = Attempt(stopped(tmp_path, shards(3, groups=GROUPS), 2))
    assert_losses_of(by_group(GROUPS[::-1]), select(shards(3, groups=GROUPS[::-1]), resumed))


def test_a_resume_finds_its_solves_after_a_fold_that_lacked_a_class(tmp_path):
    folds, y = np.arange(80) % 3, 1.0 * (np.median(Y) < Y)
    y[[0, 3]] = 2
    rows, options = shards(2, X, y, folds=folds), {"loss": "squared_hinge", "l1_ratio": 0.0, "path_length": 2}
    expected = select(rows, whole := Attempt(), **options)
    found = select(rows, resumed := Attempt(stopped(tmp_path, rows, 2, **options)), **options)
    assert found.losses == pytest.approx(expected.losses, rel=1e-4)
    assert [point.size for point in resumed.last.points] == [point.size for point in whole.last.points]
