import os
import signal
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist

from tests.transport.puppets import CODEC, Order, ask_all, gather, puppet
from tests.transport.strict_nccl import WATCHDOG_SECONDS, StrictGroup, StrictOptions
from torch_adadmm.transport.base import Lost
from torch_adadmm.transport.wire.nccl import nccl_group
from torch_adadmm.transport.wire.options import LinkOptions

needs_nccl = pytest.mark.skipif(
    torch.cuda.device_count() < 2 or not dist.is_nccl_available(), reason="needs two GPUs and NCCL"
)
BACKENDS = pytest.mark.parametrize(
    ("options", "workers"),
    [
        pytest.param(StrictOptions(CODEC, "nccl", nccl_from=1), 2, id="fake"),
        pytest.param(LinkOptions(CODEC, "nccl", nccl_from=1), 1, id="real", marks=[pytest.mark.nccl, needs_nccl]),
    ],
)


@BACKENDS
def test_tensors_arrive_whole(start, options, workers):
    transport = start([puppet] * workers, options)
    for sent in ((), (torch.randn(7), torch.arange(3)), (torch.zeros(0),), (torch.randn(500, 400).T,)):
        for answer in ask_all(transport, Order(value=sent)):
            torch.testing.assert_close(answer.value, sent, rtol=0, atol=0, check_device=False)


@BACKENDS
def test_a_killed_worker_is_lost(start, options, workers):
    transport = start([puppet] * workers, options)
    os.kill(ask_all(transport, Order(value=torch.ones(1)))[0].pid, signal.SIGKILL)
    transport.send(0, Order(value=torch.ones(1)))
    assert isinstance(gather(transport, 1)[0], Lost)


def test_no_receive_is_pending_while_a_worker_is_busy_or_idle(start):
    transport = start([puppet] * 2, StrictOptions(CODEC, "nccl", nccl_from=1))
    ask_all(transport, Order(value=torch.ones(1)))
    transport.send(0, Order("sleep", 1.3 * WATCHDOG_SECONDS))
    assert gather(transport, 1)[0].value == 1.3 * WATCHDOG_SECONDS
    assert [answer.value.item() for answer in ask_all(transport, Order(value=torch.ones(1)))] == [1, 1]


class RefusingOptions(StrictOptions):
    def payload_group(self, store, rank, device, timeout):
        raise AssertionError("a group was made")


def test_only_long_messages_need_a_group(start):
    transport = start([puppet], RefusingOptions(CODEC, "nccl"))
    assert len(ask_all(transport, Order(value=torch.ones(1000)))[0].value) == 1000
    with pytest.raises(AssertionError, match="a group was made"):
        ask_all(transport, Order(value=torch.ones(100_000)))


def test_the_stores_file_outlives_the_group_of_a_lost_worker(start, monkeypatch):
    transport, found = start([puppet], StrictOptions(CODEC, "nccl", nccl_from=1)), []
    line, abort = transport._lines[0], StrictGroup.abort
    path = transport._lines[0].peer._launch.store_file
    monkeypatch.setattr(StrictGroup, "abort", lambda group: (found.append(path.exists()), abort(group)))
    os.kill(ask_all(transport, Order(value=torch.ones(1)))[0].pid, signal.SIGKILL)
    line.thread.join(20)
    assert isinstance(gather(transport, 1)[0], Lost) and found == [True]


@pytest.mark.parametrize("before", [{"TORCH_NCCL_ASYNC_ERROR_HANDLING": "1", "TORCH_NCCL_DUMP_ON_TIMEOUT": "1"}, {}])
@pytest.mark.parametrize(("release", "blocking"), [((2, 28, 9), 0), ((2, 26, 2), None)])
def test_our_groups_alone_outlive_a_peer_and_do_not_wait_for_it_for_ever(monkeypatch, before, release, blocking):
    class Group:
        def __init__(self, store, rank, size, options):
            self.seen, self.blocking = dict(os.environ), options.config.blocking

    Group.Options = lambda: SimpleNamespace(config=SimpleNamespace(blocking=None))
    monkeypatch.setattr(os, "environ", dict(before))
    monkeypatch.setattr(dist, "ProcessGroupNCCL", Group, raising=False)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(torch.cuda.nccl, "version", lambda: release)
    group = nccl_group(None, 0, None, 60)
    switches = ("ASYNC_ERROR_HANDLING", "DUMP_ON_TIMEOUT", "ENABLE_MONITORING")
    assert [group.seen[f"TORCH_NCCL_{name}"] for name in switches] == ["2", "0", "0"] and group.blocking == blocking
    assert os.environ == before | ({} if blocking is None else {"TORCH_NCCL_NONBLOCKING_TIMEOUT": "60"})


def test_the_fake_fails_on_each_breach():
    store = dist.HashStore()
    group, tensors = StrictGroup(store, 0), [torch.ones(1)]
    with pytest.raises(AssertionError, match="no tags"):
        group.send(tensors, 1, 5)
    with pytest.raises(AssertionError, match="any source"):
        group.recv(tensors, None, 0)
    with pytest.raises(AssertionError, match="stays pending"):
        group.recv(tensors, 1, 0)
    with pytest.raises(AssertionError, match="of its own"):
        StrictGroup(store, 0)
    with ThreadPoolExecutor(1) as pool, pytest.raises(AssertionError, match="main thread"):
        pool.submit(group.send, tensors, 1, 0).result(20)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_gloo_carries_cuda_tensors_by_way_of_the_host(start):
    sent = torch.randn(1000, device="cuda")
    assert torch.equal(ask_all(start([puppet]), Order(value=sent))[0].value, sent.cpu())
