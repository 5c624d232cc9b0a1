"""A second holder of the same rows goes on from the first one's state, with the same answers."""

import numpy as np
import pytest
import torch
from scipy import sparse

from torch_adadmm.data import Rows
from torch_adadmm.objectives.ascent import GradientAscent
from torch_adadmm.objectives.moments import merge_moments
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.problems.shards.column_shard import ColumnShard
from torch_adadmm.problems.shards.shard import Shard
from torch_adadmm.run.requests import Load, Measure, Pose, PoseDual
from torch_adadmm.run.settings import ProblemSettings, Settings
from torch_adadmm.run.wire_types import WIRE_TYPES
from torch_adadmm.transport.wire.codec import Codec

ROWS, WIDTH = 60, 9
RANDOM = np.random.default_rng(0)
DATA = Rows(sparse.csr_array(RANDOM.normal(size=(ROWS, WIDTH))), RANDOM.integers(2, size=ROWS).astype(float))


def on_rows(loss="hinge"):
    shard = Shard(DATA, 0, Settings(workers=1, problem=ProblemSettings(loss=loss)))
    shard.load(Load(), torch.device("cpu"))
    moments = merge_moments([shard.measure(Measure(2, 1))])
    shard.pose(Pose(Scaling.of(moments, True, True), moments.weight, 1.0))
    return shard.objective


def on_columns():
    shard = ColumnShard(DATA, 0, Settings(workers=1, problem=ProblemSettings(loss="logistic")))
    shard.load(Load(), torch.device("cpu"))
    shard.measure(Measure())
    shard.pose_dual(PoseDual(*torch.full((2, WIDTH), 0.01, dtype=torch.float64), None, 1.0))
    return shard.objective


def points(objective, seed):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=objective.size) + np.zeros((6, 1))).cumsum(0) / 9


def advance(objective, seed):
    return torch.stack([objective.evaluate(x)[1] for x in points(objective, seed) if objective.advance(x)])


def ascend(objective, seed):
    ascent, xs = objective.ascent, points(objective, seed)
    if ascent.metric is None:
        ascent.begin(0 * xs[0])
        ascent.use(torch.full_like(xs[0], 0.1 * seed))
    for x in xs:
        ascent.sweep(x)
    return xs


@pytest.fixture(params=["multipliers", "columns", "ascent", "twin"])
def kind(request, monkeypatch):
    if request.param == "twin":
        monkeypatch.setattr("torch_adadmm.objectives.linear.make_ascent", GradientAscent)
    return on_columns if request.param == "columns" else on_rows, ascend if request.param in "ascent twin" else advance


@pytest.mark.parametrize("stale_seed", [None, 1, 5])
def test_a_second_objective_goes_on_with_the_same_answers(kind, stale_seed):
    build, work = kind
    first, second, codec = build(), build(), Codec(WIRE_TYPES)
    work(first, 1), work(first, 2)
    if stale_seed:
        work(second, stale_seed)
    state = first.save_state()
    sent = codec.encode(state)
    expected = work(first, 3)
    for carried in (state, state, codec.decode(sent)):  # neither objective may write to a state
        second.restore_state(carried)
        assert torch.equal(work(second, 3), expected)
    assert not torch.allclose(work(build(), 3), expected)


@pytest.mark.parametrize("work", [advance, ascend])
def test_the_state_of_an_objective_that_never_worked_undoes_all_work(work):
    used = on_rows()
    work(used, 1)
    used.restore_state(on_rows().save_state())
    assert torch.equal(work(used, 2), work(on_rows(), 2))


def test_a_smooth_loss_has_no_state_to_send():
    objective = on_rows("logistic")
    objective.advance(points(objective, 1)[0])
    assert objective.save_state() is None
