"""Jobs of several torchrun agents, whose workers and nodes come and go."""

import signal

import numpy as np
import psutil
import pytest
import torch.distributed as dist

from tests.agents import SECONDS, Agents, free_port
from tests.transport.puppets import alive
from torch_adadmm.outputs.record import read_record

PROBLEM = ["problem=logistic", "data.path=rows.csv", "problem.alpha=1e-2", "admm.tol=1e-4"]


@pytest.fixture
def optimum(adadmm, here):
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 5))
    np.savetxt("rows.csv", np.column_stack([x, x[:, 0] + random.normal(size=300) > 0]), delimiter=",")
    assert adadmm(f"{' '.join(PROBLEM)} admm.tol=1e-9 output_dir=clean").code == 0
    return read_record(here / "clean" / "result.json").objective


def running(agents, pattern, condition):
    """The record of the run that the pattern names, once it is iterating and meets the condition."""
    found = []

    def look():
        records = map(read_record, agents.folder.glob(f"{pattern}/result.json"))
        under_way = (one for one in records if one.status == "running" and one.iterations > (one.resumed_from or 0))
        # The count may start beyond the checkpoint's, so only the rounds show that this attempt has got going.
        found.extend(one for one in under_way if one.rounds >= 1 and condition(one))
        return found

    agents.until(look)
    return found[0]


def only_child(process):
    (child,) = process.children()
    return child


def test_workers_are_replaced_and_the_run_outlives_a_node(optimum, here):
    meeting = ["--nnodes=3", "--master-addr=127.0.0.1", f"--master-port={free_port()}", "--max-restarts=0"]
    keys = ["rank0_works=true", "data.replicas=2", "worker_timeout=3", "admm.rho=0.2", "output_dir=run"]
    command = ["-m", "torch_adadmm", "--multirun", *PROBLEM, *keys, "delay.seconds=0.07,0"]
    with Agents(here) as agents:
        nodes = [agents.start(*meeting, f"--node-rank={node}", *command) for node in range(3)]
        running(agents, "run/*", lambda record: record.workers)
        servers = [only_child(only_child(psutil.Process(node.pid))) for node in nodes]
        workers = list(map(only_child, servers))
        workers[0].kill()
        workers[1].suspend()
        agents.until(lambda: all(set(server.children()) - set(workers) for server in servers[:2]))
        assert [alive(worker) for worker in workers] == [False, False, True]
        for node in nodes:
            agents.processes(node)
        agents.signal_node(nodes[2], signal.SIGKILL)
        # The other two agents stay in torchrun's exit barrier.
        agents.until(lambda: all(len(agents.processes(node)) <= 1 for node in nodes))
        assert "exitcode" not in agents.logs()
    record, later = (read_record(next(here.glob(f"run/*={wait}/result.json"))) for wait in (0.07, 0))
    assert record.status == later.status == "converged", agents.logs()
    assert [worker["lost"] for worker in later.workers] == [False, False, True]
    assert len({worker["pid"] for worker in record.workers}) == 3
    assert [worker["restarts"] for worker in record.workers[:2]] == [1, 1]
    assert record.objective == pytest.approx(optimum, rel=1e-4)


def test_an_elastic_job_goes_on_with_more_nodes_and_then_without_that_of_rank_0(optimum, adadmm, here):
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)  # so that any agent may go
    meeting = ["--nnodes=2:3", "--max-restarts=9", "--rdzv-backend=c10d", f"--rdzv-endpoint=127.0.0.1:{store.port}"]
    meeting += ["--local-addr=127.0.0.1", "--rdzv-conf=is_host=0,last_call_timeout=1,keep_alive_interval=2"]
    keys = ["rank0_works=true", "overwrite=true", "admm.rho=1e3", "delay.seconds=0.1", "checkpoint.seconds=0"]
    with Agents(here) as agents:

        def join():
            return agents.start(*meeting, "-m", "torch_adadmm", *PROBLEM, *keys, TORCH_DISABLE_SHARE_RDZV_TCP_STORE="1")

        nodes = [join(), join()]
        running(agents, "outputs/*", lambda record: len(record.workers) == 2)
        nodes.append(join())
        grown = running(agents, "outputs/*", lambda record: len(record.workers) == 3)
        (head,) = (node for node in nodes if psutil.Process(grown.workers[0]["pid"]) in agents.processes(node))
        head.terminate()
        shrunk = running(agents, "outputs/*", lambda record: len(record.workers) == 2)
        assert 0 < grown.resumed_from < shrunk.resumed_from
        for node in nodes:
            agents.processes(node)
            node.terminate()
        for node in nodes:
            node.wait(SECONDS)
        agents.until(lambda: not any(map(agents.processes, nodes)))
    (folder,) = (here / "outputs").iterdir()
    assert adadmm(f"{' '.join(PROBLEM)} output_dir={folder}").code == 0
    record = read_record(folder / "result.json")
    assert record.resumed_from > shrunk.resumed_from
    assert record.objective == pytest.approx(optimum, rel=1e-4)
