import os

import pytest
import torch

from torch_adadmm.errors import InputError
from torch_adadmm.transport.devices import check_devices, default_workers, master_device, worker_device


@pytest.fixture
def gpus(monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: True)
    return lambda count: monkeypatch.setattr(torch.cuda, "device_count", lambda: count)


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


def test_under_torchrun_only_this_nodes_ranks_count(gpus, monkeypatch):
    gpus(2)
    place = {"RANK": 7, "WORLD_SIZE": 8, "LOCAL_RANK": 1, "LOCAL_WORLD_SIZE": 2, "MASTER_ADDR": "", "MASTER_PORT": 0}
    for name, value in place.items():
        monkeypatch.setenv(name, str(value))
    check_devices("cuda", 7, "nccl")
    assert worker_device("cuda", 6, "nccl") == torch.device("cuda:1")


def test_the_default_number_of_workers_follows_the_gpus_and_else_the_usable_cores(gpus, monkeypatch):
    gpus(4)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 2, 4, 6, 8}, raising=False)
    assert default_workers("auto", "gloo") == 4
    assert default_workers("auto", "nccl") == 3
    assert default_workers("cpu", "gloo") == 5
