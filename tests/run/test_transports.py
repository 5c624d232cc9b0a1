import os
from contextlib import closing

import numpy as np
import pytest

from tests.problems import classification, fit
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.transport.threads import ThreadTransport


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


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="no affinity on this system")
def test_threads_get_cores_of_their_own_and_leave_the_callers_alone():
    cores = os.sched_getaffinity(0)
    with closing(ThreadTransport([lambda clock: lambda message: os.sched_getaffinity(0)] * len(cores))) as transport:
        shares = Cluster(transport, Observer()).ask("where")
    assert shares == [{core} for core in sorted(cores)]
    assert os.sched_getaffinity(0) == cores
