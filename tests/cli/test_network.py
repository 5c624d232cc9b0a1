"""A job under torchrun on three nodes that share no files."""

import sys
import time
from contextlib import ExitStack

from benchmarks.soak.job import Job
from benchmarks.soak.problem import TOL
from tests.cli.network import MASTER_ADDRESS, network

TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nnodes=3", f"--master-addr={MASTER_ADDRESS}"]
CUT_SECONDS = 10


def test_three_nodes_converge_through_a_cut_link(generated, tmp_path):
    problem, optimum = generated
    rows = problem.path.read_text().splitlines(keepends=True)
    folders = [tmp_path / f"node{node}" for node in range(3)]
    for worker, share in enumerate((rows[:500], rows[500:])):
        folders[worker + 1].mkdir()
        (folders[worker + 1] / f"part{worker}").write_text("".join(share))
    overrides = ["problem=logistic", "data.path=part%d", f"problem.alpha={problem.alpha}", "delay.seconds=0.3"]
    with network(3) as net, ExitStack() as stack:
        jobs = []
        for node, folder in enumerate(folders):
            command = [*net.inside(node), *TORCHRUN, f"--node-rank={node}", "-m", "torch_adadmm", *overrides]
            jobs.append(stack.enter_context(Job(command, folder)))
        master = jobs[0]
        assert master.until(lambda: master.result().get("iterations"), "an iteration"), master.console()
        net.set_link(2, "down")
        time.sleep(CUT_SECONDS)
        assert master.result()["status"] == "running"
        net.set_link(2, "up")
        assert [job.finish() for job in jobs] == [0, 0, 0], [job.console() for job in jobs]
    assert master.result()["status"] == "converged"
    assert [worker["rows"] for worker in master.result()["workers"]] == [500, len(rows) - 500]
    assert abs(problem.objective_of(master.output) / optimum - 1) <= TOL
    assert [job.output.exists() for job in jobs] == [True, False, False]
