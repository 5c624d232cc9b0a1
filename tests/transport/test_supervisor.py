"""A rank's children, and the rank's own end, as the master meets them."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace

import psutil
import pytest
import torch

from tests.agents import ROOT
from tests.transport.puppets import CODEC, OPTIONS, Order, alive, ask_all, dying_factory, eventually, gather, puppet
from tests.transport.strict_nccl import StrictOptions
from torch_adadmm.transport.base import Lost
from torch_adadmm.transport.distributed.torchrun import TorchrunTransport, serve

pytestmark = pytest.mark.usefixtures("two_nodes")


@contextmanager
def served(factory=puppet, options=OPTIONS, own=None):
    """Rank 0's transport, with rank 1 on a thread."""
    with ThreadPoolExecutor(1) as pool:
        rank = pool.submit(serve, factory, options, 0, int(own is not None))
        with closing(TorchrunTransport(options, 0, own)) as transport:
            yield transport
        assert rank.result(60) is None


def worker_of(transport):
    return psutil.Process(ask_all(transport, Order())[0].pid)


def test_each_fault_is_named_and_a_new_child_takes_over():
    with served() as transport:
        children = [worker_of(transport)]
        for order, reason in [
            (Order("exit", 3), "it exited with code 3"),
            (Order("raise", "boom"), "it raised ValueError: boom"),
            (None, "it was killed by SIGKILL"),
        ]:
            transport.send(0, order) if order else children[-1].kill()
            assert gather(transport, 1)[0].reason.startswith(reason)
            assert transport.replace(0)
            children.append(worker_of(transport))
        children[-1].suspend()
        assert transport.replace(0) and transport.replace(0)
        children.append(worker_of(transport))
        assert not any(map(alive, children[:-1]))
        children[-1].suspend()
    assert not alive(children[-1])


def test_a_child_that_dies_as_it_starts_is_lost_each_time():
    with served(dying_factory) as transport:
        for _ in range(2):
            assert gather(transport, 1) == {0: Lost("it was killed by SIGKILL")}
            assert transport.replace(0)


def test_a_new_child_gets_an_nccl_group_and_rank_0s_own_gets_none():
    with served(options=StrictOptions(CODEC, "nccl", nccl_from=1), own=puppet) as transport:
        pids = {os.getpid()}
        for _ in range(2):
            answers = ask_all(transport, Order(value=torch.ones(3)))
            assert [answer.value.sum() for answer in answers] == [3, 3]
            assert [line._pair is not None for line in transport._lines] == [False, True]
            pids |= {answer.pid for answer in answers}
            assert transport.replace(0) and transport.replace(1)
    assert len(pids) == 5


def test_a_silent_rank_is_given_up_for_the_whole_sweep_and_its_child_dies_with_it():
    options = replace(OPTIONS, timeout=3)
    code = (
        "from torch_adadmm.run.launch import warm_up; warm_up(); from tests.transport.puppets import *; "
        "from torch_adadmm.transport.distributed.torchrun import serve;"
        "serve(puppet, LinkOptions(CODEC, timeout=3), 0, 0)"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT) as rank:
        try:
            with closing(TorchrunTransport(options, 0)) as transport:
                child = worker_of(transport)
                server = child.parent()
                child.suspend()
                rank.send_signal(signal.SIGSTOP)
                lost = gather(transport, 1)[0]
                if transport.replace(0):  # the child's silence was noticed before the rank's
                    lost = gather(transport, 1)[0]
                assert "was silent for 3 seconds" in lost.reason
                assert not transport.replace(0)
            with closing(TorchrunTransport(options, 1)) as transport:
                assert gather(transport, 1) == {0: Lost("it went with rank 1, which was silent for 3 seconds")}
                assert not transport.replace(0)
        finally:
            rank.kill()
    assert eventually(lambda: not alive(child) and not alive(server))
