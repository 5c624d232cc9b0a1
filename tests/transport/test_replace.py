import os
import signal
import tempfile
import threading
from dataclasses import dataclass, replace

import psutil
import pytest
import torch
import torch.distributed as dist

from tests.transport.puppets import CODEC, OPTIONS, Order, alive, ask_all, eventually, gather, puppet
from tests.transport.strict_nccl import StrictOptions
from torch_adadmm.transport.base import Lost
from torch_adadmm.transport.children import child

BACKENDS = pytest.mark.parametrize("options", [OPTIONS, StrictOptions(CODEC, "nccl")], ids=["gloo", "fake nccl"])


@BACKENDS
@pytest.mark.parametrize("number", [0, signal.SIGKILL, signal.SIGSTOP], ids=["alive", "killed", "stopped"])
def test_a_new_process_takes_over_and_nothing_comes_from_the_old_one(start, options, number):
    transport = start([puppet] * 2, options)
    first, other = ask_all(transport, Order(value=torch.ones(1)))
    old = psutil.Process(first.pid)
    transport.send(0, Order(value="stale"))
    os.kill(old.pid, number)
    assert transport.replace(0)
    new, same = ask_all(transport, Order(value=torch.full((1,), 2)))
    assert (new.value.item(), same.pid) == (2, other.pid)
    assert new.pid != old.pid
    assert eventually(lambda: not alive(old))
    assert transport.receive(0.05) == []


@BACKENDS
def test_replacements_leave_no_process_thread_or_file(start, options, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    transport, master = start([puppet], options), psutil.Process()
    server = psutil.Process(ask_all(transport, Order(value=torch.ones(1)))[0].pid).parent()

    def usage():
        return master.num_threads(), master.num_fds(), len(server.children()), len(list(tmp_path.glob("*/*")))

    before = usage()
    for attempt in range(12):  # replaced ever later, from before the fork to after the first reply
        transport.replace(0)
        transport.send(0, Order(value=torch.ones(1)))
        transport.receive(attempt * 0.005)
    transport.replace(0)
    ask_all(transport, Order(value=torch.ones(1)))
    assert eventually(lambda: all(now <= then for now, then in zip(usage(), before, strict=True))), (before, usage())


def test_workers_end_with_a_killed_fork_server_and_a_new_one_replaces_them(start):
    transport = start([puppet] * 2)
    workers = [psutil.Process(answer.pid) for answer in ask_all(transport, Order())]
    workers[0].suspend()
    workers[0].parent().kill()
    assert all("fork server" in lost.reason for lost in gather(transport, 2).values())
    assert transport.replace(0) and transport.replace(1)
    assert [answer.value for answer in ask_all(transport, Order(value=7))] == [7, 7]
    assert eventually(lambda: not any(map(alive, workers)))


@dataclass(frozen=True)
class Trap:
    """Stands in for the codec, which a child unpickles before it connects, and has the child signal itself."""

    moment: str
    number: int

    def __reduce__(self):
        return set_trap, (self.moment, self.number)


def set_trap(moment, number):
    def spring(*_, **__):
        signal.raise_signal(number)

    def spring_once_listening(store, *arguments, **options):
        # The link gets a store that the master never writes to, so it cannot get past publishing its address.
        apart = dist.HashStore()
        threading.Thread(target=link, args=(apart, *arguments), kwargs=options).start()
        assert eventually(apart.num_keys)
        (key,) = apart.list_keys()
        store.set(key, apart.get(key))
        spring()

    link = child.Link
    if moment == "reading its orders":
        spring()
    child.Link = {"before it listens": spring, "once it listens": spring_once_listening}[moment]
    return CODEC


@pytest.mark.parametrize("moment", ["reading its orders", "before it listens", "once it listens"])
@pytest.mark.parametrize(("number", "timeout"), [(signal.SIGKILL, 300), (signal.SIGSTOP, 0.5)], ids=["kill", "stop"])
def test_a_worker_that_is_struck_as_it_starts_is_lost(start, monkeypatch, moment, number, timeout):
    # Only the product's own watch can end the wait: gloo would outlast the test.
    # Link reads this as it connects. The hub keeps its own copy, so that a failure here can still close.
    monkeypatch.setattr("torch_adadmm.transport.wire.link.CONNECT_SECONDS", 300)
    monkeypatch.setattr(child, "_START_SECONDS", 0.5)
    lost = gather(start([puppet], replace(OPTIONS, codec=Trap(moment, number), timeout=timeout)), 1)[0]
    assert isinstance(lost, Lost)
    assert ("killed by SIGKILL" if number == signal.SIGKILL else "0.5 seconds") in lost.reason
