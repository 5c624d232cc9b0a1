import os

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

from torch_adadmm import Lasso
from torch_adadmm.errors import InputError
from torch_adadmm.run.requests import Read
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.worker.cores import one_core, take_idle_cores, take_share_of_cores
from torch_adadmm.run.worker.node import Node
from torch_adadmm.transport.devices import check_devices, default_workers, master_device, worker_device
from torch_adadmm.transport.gpus import Gpus


@pytest.fixture
def gpus(monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: True)

    def install(indices, reason=None):
        found = Gpus(tuple(range(indices)) if isinstance(indices, int) else indices, reason)
        monkeypatch.setattr("torch_adadmm.transport.devices.usable_gpus", lambda: found)

    return install


@pytest.fixture
def rank(monkeypatch):
    def become(number, world, local, local_world):
        place = {"RANK": number, "WORLD_SIZE": world, "LOCAL_RANK": local, "LOCAL_WORLD_SIZE": local_world}
        for name, value in (place | {"MASTER_ADDR": "", "MASTER_PORT": 0}).items():
            monkeypatch.setenv(name, str(value))

    return become


@pytest.mark.parametrize(
    ("count", "choice", "backend", "complaint"),
    [
        (0, "cuda", "gloo", "finds no GPU"),
        (0, "auto", "nccl", "3 on this machine, where torch finds 0"),
        (2, "cuda", "nccl", "the master included"),
        (3, "cpu", "nccl", "device=cpu"),
        (3, "tpu", "gloo", "device=tpu is unknown"),
        (3, "auto", "mpi", "backend=mpi is unknown"),
    ],
)
def test_missing_devices_are_named(gpus, count, choice, backend, complaint):
    gpus(count)
    with pytest.raises(InputError, match=complaint):
        check_devices(choice, 2, backend)


@pytest.mark.parametrize(
    ("count", "choice", "backend", "expected"),
    [
        (0, "auto", "gloo", "cpu cpu cpu cpu"),
        (2, "cpu", "gloo", "cpu cpu cpu cpu"),
        (2, "auto", "gloo", "cpu cuda:0 cuda:1 cuda:0"),
        (4, "cuda", "nccl", "cuda:0 cuda:1 cuda:2 cuda:3"),
    ],
)
def test_workers_take_gpus_in_turn_after_the_master(gpus, count, choice, backend, expected):
    gpus(count)
    check_devices(choice, 3, backend)
    devices = [master_device(backend), *(worker_device(choice, worker, backend) for worker in range(3))]
    assert " ".join(map(str, devices)) == expected


def test_gpus_that_cannot_be_used_are_passed_over_with_the_reason(gpus, caplog):
    gpus((), "the driver is too old")
    check_devices("auto", 2, "gloo")
    assert "Computing on the CPU, since the driver is too old" in caplog.text
    assert worker_device("auto", 0, "gloo").type == "cpu"
    with pytest.raises(InputError, match="device=cuda, but the driver is too old"):
        check_devices("cuda", 2, "gloo")
    gpus((1, 3), "two are too old")
    assert [worker_device("auto", worker, "gloo").index for worker in range(3)] == [1, 3, 1]


def test_one_gpu_can_be_named(gpus):
    gpus(3)
    check_devices("cuda:1", 2, "gloo")
    assert {worker_device("cuda:1", worker, "gloo") for worker in range(2)} == {torch.device("cuda:1")}
    for choice, backend, complaint in (
        ("cuda:3", "gloo", "only cuda:0, cuda:1, cuda:2"),
        ("cuda:1", "nccl", "its number"),
    ):
        with pytest.raises(InputError, match=complaint):
            check_devices(choice, 2, backend)


def test_small_data_does_not_even_look_for_a_gpu(monkeypatch):
    monkeypatch.setattr("torch_adadmm.transport.devices.usable_gpus", None)
    x = np.random.default_rng(0).normal(size=(3000, 80))
    for device in ("auto", torch.device("cpu")):
        assert Lasso(alpha=0.01, device=device).fit(x, x[:, 0]).coef_[0] > 0.9


def test_a_master_beside_gpus_takes_the_idle_cores_and_gives_them_back(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(5)), raising=False)
    before = torch.get_num_threads(), threadpool_info()
    with one_core():
        take_idle_cores(2)
        assert torch.get_num_threads() == 3
    assert (torch.get_num_threads(), threadpool_info()) == before


def test_with_rank_0_at_work_nccl_needs_only_the_workers_gpus(gpus, rank):
    gpus(2)
    rank(0, 2, 0, 2)
    check_devices("cuda", 2, "nccl", rank0_works=True)
    assert master_device("nccl") == worker_device("cuda", 0, "nccl") == torch.device("cuda:0")


def test_a_rank_that_works_needs_the_gpu_that_was_asked_for(gpus, rank):
    gpus(0)
    rank(0, 2, 0, 1)
    check_devices("cuda", 1, "gloo")
    with pytest.raises(InputError, match="finds no GPU"):
        check_devices("cuda", 2, "gloo", rank0_works=True)
    rank(1, 2, 0, 1)
    refusal = Node(None, 0, Settings(1, device="cuda"), None)(Read())
    assert refusal.message.startswith("On rank 1, device=cuda, but torch finds no GPU")


@pytest.mark.parametrize(("number", "rank0_works", "threads"), [(1, False, 4), (1, True, 3), (5, False, 3)])
def test_a_nodes_cores_go_to_the_workers_on_that_node(rank, monkeypatch, number, rank0_works, threads):
    rank(number, 32, 1, 4)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(12)), raising=False)
    monkeypatch.setattr(torch, "set_num_threads", (taken := []).append)
    take_share_of_cores(Settings(31 + rank0_works, rank0_works=rank0_works))
    assert taken == [threads]


def test_under_torchrun_only_this_nodes_ranks_count(gpus, rank):
    gpus(2)
    rank(7, 8, 1, 2)
    check_devices("cuda", 7, "nccl")
    assert worker_device("cuda", 6, "nccl") == torch.device("cuda:1")


def test_the_default_number_of_workers_follows_the_gpus_and_else_the_usable_cores(gpus, monkeypatch):
    gpus(4)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 2, 4, 6, 8}, raising=False)
    assert default_workers("auto", "gloo") == 4
    assert default_workers("auto", "nccl") == 3
    assert default_workers("cpu", "gloo") == 5
