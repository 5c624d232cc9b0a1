"""A store that falls silent, and a link that is slow."""

import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch.distributed as dist

from benchmarks.soak.network import MASTER_ADDRESS, enter
from tests.cli.network import network
from tests.transport.puppets import OPTIONS
from torch_adadmm.transport.distributed.store_sockets import answers_within
from torch_adadmm.transport.wire.hub import Hub
from torch_adadmm.transport.wire.link import LOOPBACK, MASTER, WORKER, Link, duration
from torch_adadmm.transport.wire.service import Service


def test_a_call_to_a_store_behind_a_cut_link_ends():
    store, cut = dist.TCPStore(LOOPBACK, 0, is_master=True, wait_for_workers=False), threading.Event()

    def relay(source, sink):
        with suppress(OSError):
            while (data := source.recv(4096)) and not cut.is_set():
                sink.sendall(data)

    def accept():
        ends.append(server.accept()[0])
        for pair in (ends, ends[::-1]):
            threading.Thread(target=relay, args=pair, daemon=True).start()

    with socket.create_server((LOOPBACK, 0)) as server:
        ends, port = [socket.create_connection((LOOPBACK, store.port))], server.getsockname()[1]
        threading.Thread(target=accept, daemon=True).start()
        with answers_within(1.0, port):
            client = dist.TCPStore(LOOPBACK, port, timeout=duration(20))
        assert not client.check(["key"])
        cut.set()
        with pytest.raises(RuntimeError):
            client.check(["key"])
        for end in ends:
            end.shutdown(socket.SHUT_RDWR)
            end.close()


def test_a_message_that_takes_longer_than_the_timeout_arrives_in_both_directions():
    options, store, message = replace(OPTIONS, timeout=2.0), dist.HashStore(), np.arange(500_000.0)  # 2.7 s each way

    def connect(rank):
        enter(hosts.names[rank])
        return Link(store, rank, MASTER_ADDRESS if rank == MASTER else "10.77.1.2")

    with network(2) as hosts, ThreadPoolExecutor(2) as pool:
        try:
            hosts.slow_link(1, "12mbit")
        except (FileNotFoundError, subprocess.CalledProcessError):
            pytest.skip("needs tc and its token bucket filter")
        master, worker = pool.map(connect, (MASTER, WORKER))
        served = pool.submit(Service(worker, 0, options).run, lambda clock: lambda received: received)
        hub = Hub([SimpleNamespace(patience=5, connect=lambda: master, cancel=list, fate=list, release=list)], options)
        hub.send(0, message)
        ((_, reply),) = hub.receive(60)
        hub.close()
        served.result(20)
    assert np.array_equal(reply, message)
