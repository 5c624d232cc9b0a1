"""Faults under the `adadmm` command, on real processes."""

import ipaddress
import signal
from contextlib import contextmanager

import psutil
import pytest

from benchmarks.soak.job import ADADMM, Job, send
from benchmarks.soak.problem import TOL


@contextmanager
def solving(problem, folder, *overrides):
    """Yields the job and its workers, once the solve has begun."""
    with Job([ADADMM, *problem.overrides(), *overrides], folder) as job:
        assert job.until(lambda: job.result().get("workers"), "the solve"), job.console()
        yield job, [psutil.Process(worker["pid"]) for worker in job.result()["workers"]]


def converged(job, problem, optimum):
    assert job.finish() == 0, job.console()
    assert job.result()["status"] == "converged"
    assert abs(problem.objective_of(job.output) / optimum - 1) <= TOL
    assert sum(worker["rows"] for worker in job.result()["workers"]) == len(problem.signs)
    return job.result()["workers"]


@pytest.mark.parametrize(
    ("number", "cause"), [(signal.SIGKILL, "killed by SIGKILL"), (signal.SIGSTOP, "silent for 3 seconds")]
)
def test_a_lost_worker_is_replaced_and_the_run_ends_at_the_optimum(a9a_or_generated, tmp_path, number, cause):
    problem, optimum = a9a_or_generated
    with solving(problem, tmp_path, "workers=3", "delay.seconds=0.25", "worker_timeout=3") as (job, workers):
        assert job.until(lambda: job.result()["iterations"], "an iteration")
        workers[1].send_signal(number)
        reports = converged(job, problem, optimum)
    assert [report["restarts"] for report in reports] == [0, 1, 0]
    assert [report["pid"] == old.pid for report, old in zip(reports, workers, strict=True)] == [True, False, True]
    assert cause in job.console()


def test_a_worker_that_is_slower_than_the_timeout_is_left_alone(generated, tmp_path):
    slow = ["workers=2", "delay.seconds=[0,2.5]", "worker_timeout=2", "admm.tau=1", "admm.max_iter=2"]
    with solving(generated[0], tmp_path, *slow) as (job, workers):
        assert job.finish() == 0, job.console()
    reports = job.result()["workers"]
    assert [(report["pid"], report["restarts"]) for report in reports] == [(worker.pid, 0) for worker in workers]
    assert reports[1]["updates"]


def test_a_shard_that_keeps_killing_its_worker_fails_the_run(generated, tmp_path):
    # The delay keeps each new worker from finishing any work before it is found.
    with solving(generated[0], tmp_path, "workers=2", "delay.seconds=[0,100]") as (job, (survivor, _)):

        def kill_the_other():
            for worker in set(job.workers()) - {survivor}:
                send(worker, signal.SIGKILL)

        job.until(kill_the_other, "its end")
        assert job.finish() == 1
    result = job.result()
    assert result["status"] == "failed"
    assert "Worker 1" in result["message"] and "killed by SIGKILL" in result["message"]


def test_a_local_run_listens_on_loopback_alone_and_ends_with_its_master(generated, tmp_path):
    with solving(generated[0], tmp_path, "workers=3", "delay.seconds=100") as (job, workers):
        links = [link for process in job.processes() for link in process.net_connections()]
        assert links and all(ipaddress.ip_address(link.laddr.ip).is_loopback for link in links)
        assert list(job.temporary.glob("adadmm-*"))
        workers[0].suspend()
        job.master.kill()
        assert job.finish() == -signal.SIGKILL
    assert not list(job.temporary.glob("adadmm-*"))
