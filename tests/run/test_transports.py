import os
import threading

import numpy as np
import pytest

from tests.fitting import classification, fit, settings_for, split
from torch_adadmm.problems.train import holding
from torch_adadmm.run.settings import DelaySettings


@pytest.mark.parametrize("transport", ["threads", "processes"])
@pytest.mark.parametrize("method", ["admm", "newton"])
def test_a_synchronous_run_is_the_same_on_every_transport(transport, method):
    options = {"method": method, "loss": "logistic", "admm": {"tau": 1}}
    simulated, real = (fit(*classification(), transport=name, **options) for name in ("simulated", transport))
    assert real.report.iterations == simulated.report.iterations
    np.testing.assert_allclose(real.model.coef, simulated.model.coef, atol=1e-12)
    assert len({worker.pid for worker in real.report.workers} - {os.getpid()}) == 3 * (transport == "processes")


@pytest.mark.parametrize("method", ["admm", "newton"])
def test_the_seed_fixes_a_simulated_run(method):
    def run(seed):
        delay = DelaySettings((0.0,), 0.3, 0.01)
        return fit(*classification(), 4, method=method, loss="logistic", delay=delay, seed=seed).report

    assert run(1) == run(1) != run(2)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="no affinity on this system")
@pytest.mark.parametrize("transport", ["simulated", "threads", "processes"])
def test_workers_get_cores_of_their_own_and_leave_the_callers_alone(transport):
    cores = os.sched_getaffinity(0)
    with holding(split(*classification(), 2), settings_for(2, transport=transport)) as cluster:
        threads = [thread.native_id for thread in threading.enumerate() if thread.name.startswith("adadmm-worker")]
        tasks = [report.pid for report in cluster.reports] if transport == "processes" else threads
        shares = [os.sched_getaffinity(task) for task in tasks]
    if transport != "simulated" and len(cores) > 1:
        assert shares[0] == cores - shares[1]
    assert os.sched_getaffinity(0) == cores
