"""A rank may have no rows, or none with any weight."""

import numpy as np
import pytest
from scipy import sparse

from tests.fitting import regression, settings_for
from torch_adadmm.data import Rows
from torch_adadmm.problems.train import train_on_rows


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(60, 6), (30, 1200)])
@pytest.mark.parametrize(("loss", "classes", "l1_ratio"), [("squared", 0, 1), ("logistic", 3, 0), ("hinge", 2, 0)])
def test_they_change_nothing(loss, classes, l1_ratio, shape, container):
    x, y = regression(*shape)
    x, y = container(x), y.argsort().argsort() * classes // len(y) if classes else y
    shards = [Rows(x, y), Rows(np.empty((0, shape[1])), y[:0]), Rows(x[:0], y[:0]), Rows(x, y, np.zeros(len(y)))]
    alone, together = (
        train_on_rows(some, settings_for(len(some), loss=loss, alpha=0.1, l1_ratio=l1_ratio)).report
        for some in (shards[:1], shards)
    )
    assert together.status == "converged" and together.objective == pytest.approx(alone.objective, rel=1e-4)
