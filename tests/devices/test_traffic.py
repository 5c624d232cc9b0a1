"""Bounds on what crosses between the host and a worker's device."""

import numpy as np
import pytest
import torch

from tests.devices.cases import CV, FORMS, table
from tests.devices.fake_gpus import GPUS
from tests.devices.runs import on_two_gpus
from tests.devices.traffic import COLUMNS, ROWS, RUNS, TALL, rounds_of
from tests.fitting import settings_for
from torch_adadmm.curvature.metrics import METRICS
from torch_adadmm.data import Rows
from torch_adadmm.problems.train import train_on_rows

VECTOR, WIDE_VECTOR, SET = 8 * (COLUMNS + 1), 8 * 2101, 8 * 150  # bytes
NUMBERS = 400  # bytes of single numbers

# The most reads, bytes read and bytes sent in a round.
BOUNDS = {
    "proximal Newton": {"Evaluate": (2, VECTOR + 24, VECTOR)},
    "proximal Newton, softmax": {
        "Evaluate": (2, 3 * VECTOR + 16, 3 * VECTOR),
        "FormHessian": (7, (3 * VECTOR) ** 2 // 8 + 48, 3 * VECTOR),
    },
    "proximal Newton, hinge": {"FormHessian": (3, VECTOR**2 // 8 + 48, VECTOR)},
    "proximal Newton, working set": {"Evaluate": (2, 8 * 301 + 24, SET)},
    "proximal Newton, block diagonal": {"Evaluate": (2, WIDE_VECTOR + 24, WIDE_VECTOR)},
    "dual ascent": {"Consensus": (3, 2 * WIDE_VECTOR + 16, 2 * WIDE_VECTOR)},  # at most, with a certificate
    "paper, squared": {"Consensus": (4, 4 * VECTOR + 24, 2 * VECTOR)},
    "paper, logistic": {"Consensus": (7, 4 * VECTOR + NUMBERS, 2 * VECTOR)},
    "identity": {"Consensus": (9, 4 * VECTOR + NUMBERS, 2 * VECTOR)},
    "diagonal": {"Consensus": (10, 5 * VECTOR + NUMBERS, 2 * VECTOR)},
    "curvature": {"Consensus": (10, 4 * VECTOR + VECTOR**2 // 8 + NUMBERS, 2 * VECTOR)},
    "features": {"Consensus": (14, 8 * (20**2 + 4 * 20 + 2 * 15) + 2 * NUMBERS, 2 * 8 * 20)},  # 20 rows, 15 columns
}


@pytest.mark.parametrize("name", [*dict.fromkeys([*RUNS, *METRICS])])
def test_a_round_moves_vectors_and_the_metric_in_few_reads(name):
    case, changes, _ = RUNS[name]
    rounds = rounds_of(case, "sparse-float64", **changes)
    for message, bounds in BOUNDS[name].items():
        most = np.max([(each.reads, each.read, each.sent) for each in rounds if each.message == message], 0)
        assert (most <= bounds).all(), (message, most)


def test_newtons_probe_of_a_line_reads_only_its_values():
    probes = [each for each in rounds_of("huber", "sparse-float64", huber_delta=1e-3) if each.message == "Probe"]
    assert probes
    assert all(each.reads == 1 and each.read <= NUMBERS and each.sent <= 2 * VECTOR + NUMBERS for each in probes)


@pytest.mark.parametrize("form", ["dense-float32", "sparse-float64"])
@pytest.mark.parametrize(
    "changes",
    [
        {"far": 1e4},
        {"alpha": 0.0},
        {"classes": 3},
        {"method": "admm"},
        {"admm": {"rho": 0.05, "max_iter": 4}},
        CV,
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_rows_go_to_the_device_once_and_nothing_of_their_size_comes_back(changes, form):
    """After the rows, no message moves as much as a byte for each of them. A fold alone sends which rows are its."""
    shape, (container, dtype) = (20_000, 5), FORMS[form]
    load, *others = rounds_of("logistic", form, shape=(2 * shape[0], shape[1]), **changes)
    x = container(table(shape=(2 * shape[0], shape[1]), far=changes.get("far", 0))[0][: shape[0]].astype(dtype))
    size = x.nbytes if container is np.asarray else x.data.nbytes + x.indices.nbytes + x.indptr.nbytes
    assert (load.sent, load.read) == (size + 8 * shape[0], 0)
    assert max(each.read for each in others) < shape[0] / 4
    large = [(each.message, each.sent) for each in others if each.sent > shape[0] / 4]
    assert large == [("Measure", 8 * shape[0])] * ("folds" in changes)


def test_a_working_set_takes_its_columns_from_the_device():
    rounds = rounds_of("wide softmax", "sparse-float64", shape=(1500, 3200), density=0.05, alpha=0.01)
    assert max(each.sent for each in rounds[1:]) < rounds[0].sent / 10


def test_rows_that_lie_on_a_device_stay_there():
    x, y = table(**TALL)
    with on_two_gpus() as log:
        shards = [Rows(torch.tensor(x[k::2], device=GPUS[1 - k]), y[k::2]) for k in range(2)]
        log.clear()
        assert train_on_rows(shards, settings_for(2)).report.status == "converged"
    sent = sum(entry.size for entry in log if not isinstance(entry, tuple))
    assert 2 * 8 * ROWS < sent < 2 * 8 * ROWS * 3  # the targets, and some vectors
