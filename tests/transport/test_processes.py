import ipaddress
import os
import signal
import subprocess
import sys
import tempfile
import threading
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import torch

from tests.transport.puppets import (
    OPTIONS,
    Order,
    alive,
    ask_all,
    dying_factory,
    eventually,
    failing_factory,
    gather,
    puppet,
)
from torch_adadmm.transport.base import Lost

ROOT = Path(__file__).parents[2]


def test_each_worker_answers_from_its_own_process(start):
    transport = start([puppet] * 3)
    for size in (0, 1000, 400_000):
        sent = torch.randn(size, dtype=torch.float64)
        answers = ask_all(transport, Order(value=sent))
        assert all(torch.equal(answer.value, sent) for answer in answers)
    assert len({answer.pid for answer in answers} - {os.getpid()}) == 3
    assert transport.receive(0) == []


def test_a_message_is_copied_when_it_is_sent(start):
    transport, sent = start([puppet]), torch.zeros(5)
    transport.send(0, Order(value=sent))
    sent += 1
    assert not gather(transport, 1)[0].value.any()


def test_a_worker_takes_one_message_at_a_time(start):
    transport = start([puppet])
    transport.send(0, Order("sleep", 100))
    with pytest.raises(RuntimeError, match="has not answered"):
        transport.send(0, Order())


def test_workers_get_the_masters_present_folder_and_environment(start, monkeypatch, tmp_path):
    ask_all(start([puppet]), Order())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ADADMM_PROBE", "late")
    assert ask_all(start([puppet]), Order("surroundings", "ADADMM_PROBE"))[0].value == (str(Path.cwd()), "late")


def test_numpy_keeps_to_one_core_in_a_worker(start):
    if not (pools := ask_all(start([puppet]), Order("pools"))[0].value):
        pytest.skip("needs a numpy with its own OpenBLAS")
    assert set(pools) == {1}


def test_a_local_run_listens_on_loopback_alone(start):
    workers = [psutil.Process(answer.pid) for answer in ask_all(start([puppet] * 2), Order())]
    for worker in workers:
        links = worker.net_connections()
        assert any(link.status == psutil.CONN_LISTEN for link in links)
        ports = {link.raddr.port for link in links if link.raddr} | {link.laddr.port for link in links}
        links += [link for link in psutil.Process().net_connections() if link.laddr.port in ports]
        assert all(ipaddress.ip_address(link.laddr.ip).is_loopback for link in links)
        assert worker.parent().net_connections() == []


def test_a_killed_worker_is_lost_and_the_others_go_on(start):
    transport = start([puppet] * 2)
    victim, survivor = ask_all(transport, Order())
    os.kill(victim.pid, signal.SIGKILL)
    os.kill(survivor.pid, signal.SIGINT)
    assert gather(transport, 1) == {0: Lost("it was killed by SIGKILL")}
    transport.send(0, Order())
    transport.send(1, Order())
    assert gather(transport, 1) == {1: survivor}


@pytest.mark.parametrize(
    ("factory", "order", "reason"),
    [
        (puppet, Order("raise", "boom"), "raised ValueError: boom (puppets.py, line"),
        (puppet, Order("exit", 3), "exited with code 3"),
        (puppet, Order("unsendable"), "cannot hold a set"),
        (failing_factory, Order(), "raised OSError: no such shard"),
        (dying_factory, Order(), "killed by SIGKILL"),
        (lambda clock: None, Order(), "pickle"),
    ],
)
def test_a_failure_arrives_with_its_cause(start, factory, order, reason):
    assert reason in ask_all(start([factory]), order)[0].reason


def test_a_worker_that_dies_before_it_connects_is_lost(start):
    class Fatal:
        def __reduce__(self):
            return os._exit, (7,)

    assert gather(start([puppet], replace(OPTIONS, codec=Fatal())), 1) == {0: Lost("it exited with code 7")}


def test_only_a_stopped_worker_is_lost_to_the_timeout(start):
    transport = start([puppet] * 3, replace(OPTIONS, timeout=1.5))
    stopped, busy, idle = ask_all(transport, Order())
    process = psutil.Process(stopped.pid)
    process.suspend()
    transport.send(0, Order(value=torch.zeros(2_000_000)))  # more than a socket holds
    transport.send(1, Order("sleep", 2.5))
    assert gather(transport, 2) == {0: Lost("it was silent for 1.5 seconds"), 1: replace(busy, value=2.5)}
    transport.send(2, Order())
    assert gather(transport, 1) == {2: idle}
    assert eventually(lambda: not alive(process))


def test_close_ends_workers_whatever_they_do(start, tmp_path):
    transport = start([puppet] * 4)
    workers = [psutil.Process(answer.pid) for answer in ask_all(transport, Order())]
    transport.send(0, Order("sleep", 100))
    transport.send(1, Order("hog", str(tmp_path / "busy")))
    workers[2].suspend()
    assert eventually((tmp_path / "busy").exists)
    transport.close()
    assert not any(worker.is_running() for worker in workers)


def test_a_sweep_leaves_no_process_thread_file_or_folder(start, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    first = start([puppet])
    server = psutil.Process(ask_all(first, Order())[0].pid).parent()
    first.close()
    threads, files = threading.active_count(), psutil.Process().num_fds()
    for job in range(8):  # closed ever later, from before the fork to after the first reply
        transport = start([puppet] * 2)
        transport.send(0, Order())
        transport.receive(job * 0.006)
        transport.close()
    assert threading.active_count() <= threads
    assert psutil.Process().num_fds() <= files
    assert eventually(lambda: not server.children())
    assert list(tmp_path.iterdir()) == []


def launch(script, tmp_path):
    """Runs a script that has no __main__ guard, with its temporary files in a folder of their own."""
    (tmp_path / "temporary").mkdir()
    (tmp_path / "script.py").write_text(script)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path / "temporary")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-u", "script.py"], cwd=tmp_path, env=environment, **pipes)


BUSY_MASTER = """
import sys
import torch_adadmm.cli.train
from torch_adadmm.run.launch import warm_up
warm_up()
assert "torch" not in sys.modules
from torch_adadmm.transport.children.processes import ProcessTransport
from tests.transport.puppets import *
transport = ProcessTransport([puppet] * 3, OPTIONS)
pids = [answer.pid for answer in ask_all(transport, Order())]
transport.send(0, Order("hog", "busy"))
eventually(lambda: os.path.exists("busy"))
print(*pids)
"""


def test_a_killed_master_leaves_nothing_behind(tmp_path):
    with launch(BUSY_MASTER + "time.sleep(60)", tmp_path) as master:
        workers = [psutil.Process(int(pid)) for pid in master.stdout.readline().split()]
        family = psutil.Process(master.pid).children(recursive=True)
        assert set(workers) < set(family)  # the fork server is the rest
        workers[1].suspend()
        master.kill()
    assert eventually(lambda: not any(map(alive, family)))
    assert list((tmp_path / "temporary").iterdir()) == []


def test_a_master_that_forgets_to_close_exits_cleanly(tmp_path):
    with launch(BUSY_MASTER, tmp_path) as master:
        output, errors = master.communicate(timeout=100)
    assert (master.returncode, errors) == (0, "")
    assert [psutil.pid_exists(int(pid)) for pid in output.split()] == [False] * 3
    assert list((tmp_path / "temporary").iterdir()) == []


def test_a_sweep_runs_inside_a_joblib_worker(tmp_path):
    script = """
import joblib

def job(value):
    from torch_adadmm.run.launch import warm_up
    warm_up()
    from torch_adadmm.transport.children.processes import ProcessTransport
    from tests.transport.puppets import OPTIONS, Order, ask_all, puppet
    transport = ProcessTransport([puppet], OPTIONS)
    (answer,) = ask_all(transport, Order(value=value))
    transport.close()
    return answer.value

print(joblib.Parallel(2, backend="loky", pre_dispatch=1)(joblib.delayed(job)(value) for value in range(3)))
"""
    with launch(script, tmp_path) as sweep:
        assert sweep.communicate(timeout=200) == ("[0, 1, 2]\n", "")
