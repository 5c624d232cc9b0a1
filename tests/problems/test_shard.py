import numpy as np
import pytest
from scipy import sparse

from tests.fitting import regression, settings_for, split
from torch_adadmm.problems.shards.shard import Shard
from torch_adadmm.run.replies import Refusal
from torch_adadmm.run.requests import Load, Measure
from torch_adadmm.run.worker.node import Node
from torch_adadmm.transport.local.simulated import VirtualClock


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("cell", [np.nan, np.inf, -np.inf, 1e200])
def test_only_the_worker_that_holds_a_bad_cell_refuses(cell, container):
    x, y = regression()
    x[-1, 2] = cell
    settings, answers = settings_for(2), []
    for worker, rows in enumerate(split(container(x), y, 2)):
        node = Node(Shard(rows, worker, settings), worker, settings, VirtualClock())
        node(Load())
        answers.append(node(Measure()))
    assert [isinstance(answer, Refusal) for answer in answers] == [False, True]
    assert "NaN, infinity or values too large to square" in answers[1].message
