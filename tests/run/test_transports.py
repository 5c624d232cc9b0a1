import os

import numpy as np
import pytest

from tests.problems import classification, fit
from torch_adadmm.run.settings import DelaySettings


@pytest.mark.parametrize("transport", ["threads", "processes"])
def test_a_synchronous_run_is_the_same_on_every_transport(transport):
    x, y = classification()
    simulated, real = (fit(x, y, loss="logistic", admm={"tau": 1}, transport=name) for name in ("simulated", transport))
    assert real.report.iterations == simulated.report.iterations
    np.testing.assert_allclose(real.model.coef, simulated.model.coef, atol=1e-12)
    assert len({worker.pid for worker in real.report.workers} - {os.getpid()}) == 3 * (transport == "processes")


def test_the_seed_fixes_a_simulated_run():
    def run(seed):
        return fit(*classification(), 4, loss="logistic", delay=DelaySettings((0.0,), 0.3, 0.01), seed=seed).report

    assert run(1) == run(1) != run(2)
