from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from tests.fitting import fit
from tests.run.test_resumption import Attempt
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from torch_adadmm.outputs.identity import Identity
from torch_adadmm.run.result import Snapshot, SparsePoint

# Written by the first release, for x = 1, 2, 3, 4 with y = 2x and alpha = 0.5. Never write this file anew.
VERSION_1 = Path(__file__).parent / "version_1" / "checkpoint" / "state.npz"
# Of a hinge's cross-validation on 24 rows, stopped in the second of two folds. Never write this one anew either.
WITH_STATE = Path(__file__).parent / "version_1_earned" / "state.npz"
EARNING = {"loss": "hinge", "alpha": "cv", "l1_ratio": 0.5, "folds": 2, "path_length": 2, "path_ratio": 0.1}
IDENTITY = Identity({"problem.alpha": 0.5, "problem.groups": [0, 1]}, {"data.path": "größe.csv"}, "0123")


def earning_rows():
    k = np.arange(24.0)
    return np.column_stack([k / 8, k % 5]), (k + 3 * (k % 7) > 20) * 1.0


def plain(checkpoint):
    points = [point.dense().tolist() for point in checkpoint.snapshot.points]
    return checkpoint.identity, checkpoint.snapshot.iterations, points


@pytest.mark.parametrize("points", [[], [[0.0, 0.0]], [[0.0, 1.5, -2.0], [0.0], [1e-300, 0.0]]])
def test_a_checkpoint_comes_back_as_it_was(tmp_path, points):
    snapshot = Snapshot(7, tuple(SparsePoint.of(np.array(point)) for point in points))
    write_checkpoint(tmp_path / "state.npz", Checkpoint(IDENTITY, snapshot))
    assert plain(read_checkpoint(tmp_path / "state.npz")) == (IDENTITY, 7, points)


def test_a_checkpoint_of_version_1_is_read():
    identity, _, (point,) = plain(read_checkpoint(VERSION_1))
    assert (identity.settings["problem.alpha"], identity.data["data.path"]) == (0.5, "line.csv")
    assert point[0] == pytest.approx(1.6, abs=1e-3)


def test_a_cut_or_a_wrong_byte_is_refused_or_harmless(tmp_path):
    content, path, expected = VERSION_1.read_bytes(), tmp_path / "state.npz", plain(read_checkpoint(VERSION_1))
    for at in range(0, len(content), 29):
        path.write_bytes(content[:at])
        with pytest.raises(InputError, match=r"state.npz is damaged"):
            read_checkpoint(path)
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x41]) + content[at + 1 :])
        with suppress(InputError):
            assert plain(read_checkpoint(path)) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "newer release"),
        ({"indices": [0, 2]}, "damaged"),
        ({"values": [1.0, np.nan]}, "damaged"),
        ({"nonzeros": [1]}, "damaged"),
        ({"values": np.array([1.0, 1.0], dtype=object)}, "damaged"),  # needs a pickle
    ],
)
def test_arrays_that_make_no_sense_are_refused(tmp_path, change, message):
    with np.load(VERSION_1) as arrays:
        np.savez(tmp_path / "state.npz", **dict(arrays) | change)
    with pytest.raises(InputError, match=message):
        read_checkpoint(tmp_path / "state.npz")


def test_the_sample_with_folds_and_multipliers_is_resumed_by_other_workers():
    snapshot = read_checkpoint(WITH_STATE).snapshot
    assert snapshot.state.underway.multipliers.shape == (24,)
    result = fit(*earning_rows(), 3, Attempt(snapshot), method="admm", **EARNING)
    assert result.report.status == "converged"
    assert np.array_equal(result.selection.losses[0], snapshot.state.folds.losses[0])


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("row_keys", None),
        ("row_keys", lambda keys: keys[1:]),
        ("row_keys", lambda keys: keys / 2),
        ("proof_bounds", lambda bounds: bounds + 5),
        ("proof_solves", lambda solves: solves + 1),
        ("underway_solve", lambda solve: solve + 9),
        ("underway_iteration", lambda _: "other"),
        ("underway_tuning", lambda tuning: -tuning),
        ("underway_point", lambda point: point[1:]),
        ("underway_multipliers", lambda multipliers: multipliers * np.nan),
        ("fold_held_out_by", lambda folds: folds + 1),
        ("fold_losses", lambda losses: losses[1:]),
        ("fold_gaps", lambda gaps: gaps * np.nan),
        ("fold_alphas", None),
    ],
)
def test_state_arrays_that_make_no_sense_are_refused(tmp_path, name, spoil):
    with np.load(WITH_STATE) as file:
        arrays = dict(file)
    array = arrays.pop(name)
    np.savez(tmp_path / "state.npz", **arrays, **({name: spoil(array)} if spoil else {}))
    with pytest.raises(InputError, match="damaged"):
        read_checkpoint(tmp_path / "state.npz")
