"""Both ends of a link in this process, with the test playing one of them."""

import os
import queue
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import psutil
import pytest
import torch.distributed as dist

from tests.transport.puppets import CODEC, OPTIONS, Order, gather, puppet
from torch_adadmm.errors import RunError
from torch_adadmm.transport.wire.hub import Hub
from torch_adadmm.transport.wire.link import FIRST_BYTES, LOOPBACK, MASTER, WORKER, Kind, Lane, Link, LinkError, pack
from torch_adadmm.transport.wire.service import Service
from torch_adadmm.transport.wire.spool import Spool


@pytest.fixture
def pool():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture
def ends(pool):
    store = dist.HashStore()
    master, worker = pool.map(lambda rank: Link(store, rank, LOOPBACK), (MASTER, WORKER))
    yield master, worker
    master.hang_up()


@pytest.mark.parametrize("excess", [-1, 0, 1, FIRST_BYTES])
def test_frames_around_the_size_of_the_first_buffer_arrive_whole(ends, excess):
    master, worker = ends
    body = (bytes(range(251)) * 3000)[: FIRST_BYTES - len(pack(Kind.MESSAGE)) + excess]
    master.post(Lane.MAIN, pack(Kind.MESSAGE, [body]))
    assert worker.receive(Lane.MAIN, 20).body == body


@pytest.mark.parametrize(
    ("frame", "complaint"),
    [
        (bytearray(b"noise"), "malformed frame"),
        (pack(Kind.MESSAGE, [b"noise"]), "malformed message"),
        (pack(Kind.SPOOLED, announced=8), "not in the spool"),
        (pack(Kind.STOP), "nothing asked for a STOP"),
    ],
)
def test_a_worker_that_breaks_the_protocol_is_lost(ends, frame, complaint):
    master, worker = ends
    peer = SimpleNamespace(patience=0, connect=lambda: master, cancel=list, fate=list, release=list)
    hub = Hub([peer], OPTIONS)
    hub.send(0, Order())
    worker.send(Lane.MAIN, frame, 20)
    assert complaint in gather(hub, 1)[0].reason
    hub.close()


@pytest.fixture
def spooled(pool):
    if (spool := Spool.create()) is None:
        pytest.skip("needs memfd_create")
    store = dist.HashStore()
    master, worker = pool.map(lambda rank: Link(store, rank, LOOPBACK, spool=spool), (MASTER, WORKER))
    yield master, worker, spool
    master.hang_up()
    spool.close()


def test_long_messages_go_through_the_spool_and_outlive_the_next(spooled):
    master, worker, _ = spooled
    sent, received = [os.urandom(size * FIRST_BYTES) for size in (3, 1, 2)], []
    for body, (sender, receiver) in zip(sent, [(master, worker), (worker, master), (master, worker)], strict=True):
        frame = sender.pack_message([body[:5], b"", body[5:]])
        assert len(frame) == len(pack(Kind.SPOOLED))
        sender.post(Lane.MAIN, frame)
        received.append(receiver.receive(Lane.MAIN, 20))
    assert received == [(Kind.MESSAGE, body, 0) for body in sent]


def test_a_message_that_the_spool_cannot_take_goes_by_gloo(spooled):
    master, worker, spool = spooled
    spool.close()
    body = os.urandom(FIRST_BYTES)
    master.post(Lane.MAIN, master.pack_message([body]))
    assert worker.receive(Lane.MAIN, 20).body == body


def test_an_announcement_of_more_than_the_spool_holds_is_refused(spooled):
    master, worker, spool = spooled
    spool.write([bytes(8)])
    worker.post(Lane.MAIN, pack(Kind.SPOOLED, announced=9))
    with pytest.raises(LinkError, match="not in the spool"):
        master.receive(Lane.MAIN, 20)


@pytest.mark.skipif(not hasattr(os, "SCHED_BATCH"), reason="needs Linux")
def test_a_link_leaves_the_scheduling_of_its_caller_alone(pool):
    store = dist.HashStore()

    def connect(rank):
        return Link(store, rank, LOOPBACK), os.sched_getscheduler(0)

    assert [policy for _, policy in pool.map(connect, (MASTER, WORKER))] == [os.sched_getscheduler(0)] * 2


def test_a_worker_gives_up_on_a_silent_master(ends):
    with pytest.raises(RunError, match="Worker 3 lost the master"):
        Service(ends[1], 3, replace(OPTIONS, timeout=0.2)).run(puppet)


def test_a_sleeping_worker_notices_that_the_master_is_gone(ends, pool):
    master, worker = ends
    asleep = queue.SimpleQueue()

    def sleeper(clock):
        return lambda order: (asleep.put(order), clock.sleep(100))

    served = pool.submit(Service(worker, 0, OPTIONS).run, sleeper)
    assert master.receive(Lane.MAIN, 20).kind is Kind.READY
    master.post(Lane.MAIN, pack(Kind.MESSAGE, CODEC.parts(Order())))
    assert asleep.get(timeout=20) == Order()
    master.hang_up()
    with pytest.raises(RunError, match="closed its connection"):
        served.result(20)


def test_without_gloos_private_options_a_link_still_keeps_to_loopback(monkeypatch):
    monkeypatch.delattr(dist.ProcessGroupGloo, "_Options")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "")
    monkeypatch.delenv("GLOO_SOCKET_IFNAME")  # set first, so that it is taken away afterwards
    store, before = dist.HashStore(), psutil.Process().net_connections()
    with ThreadPoolExecutor(2) as pool:
        master, worker = pool.map(lambda rank: Link(store, rank, LOOPBACK), range(2))
    master.post(Lane.MAIN, pack(Kind.MESSAGE, [b"hello"]))
    assert worker.receive(Lane.MAIN, 20).body == b"hello"
    assert {link.laddr.ip for link in psutil.Process().net_connections() if link not in before} == {LOOPBACK}
