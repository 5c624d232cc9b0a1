"""Both ends of a link in this process, with the test playing one of them."""

import queue
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch.distributed as dist

from tests.transport.puppets import CODEC, OPTIONS, Order, gather, puppet
from torch_adadmm.errors import RunError
from torch_adadmm.transport.hub import Hub
from torch_adadmm.transport.link import FIRST_BYTES, LOOPBACK, MASTER, WORKER, Kind, Lane, Link, pack
from torch_adadmm.transport.service import Service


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
