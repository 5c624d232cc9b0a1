import os
import warnings
from types import SimpleNamespace

import pytest
import torch

from torch_adadmm.transport.gpus import Gpus, usable_gpus


class Machine:
    """Counts as torch does: by NVML until the driver has started, and then by CUDA."""

    def __init__(self, monkeypatch):
        self.capabilities, self.targets, self.hidden, self.fault, self.starts = [], ["sm_80"], 0, None, 0
        monkeypatch.setattr(torch.version, "hip", None)
        monkeypatch.setattr(torch.cuda, "init", self.init)
        monkeypatch.setattr(torch.cuda, "device_count", self.device_count)
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: self.targets)
        monkeypatch.setattr(torch.cuda, "get_device_properties", self.properties)

    def init(self):
        self.starts += 1
        warnings.warn("Found GPU0, which is too old", stacklevel=1)
        if self.fault:
            raise self.fault

    def device_count(self):
        return len(self.capabilities) + (0 if self.starts else self.hidden)

    def properties(self, index):
        major, minor = self.capabilities[index]
        return SimpleNamespace(name=f"Card {index}", major=major, minor=minor)


@pytest.fixture
def machine(monkeypatch):
    usable_gpus.cache_clear()
    yield Machine(monkeypatch)
    usable_gpus.cache_clear()


def test_without_a_gpu_the_driver_is_not_started(machine):
    assert (usable_gpus(), machine.starts) == (Gpus((), None), 0)


def test_the_driver_is_asked_once_and_its_count_holds(machine):
    machine.capabilities, machine.hidden = [(8, 0), (8, 6)], 1
    assert usable_gpus() == usable_gpus() == Gpus((0, 1), None)
    assert machine.starts == 1


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_learns_that_it_has_no_gpu(machine):
    machine.capabilities = [(8, 0)]
    assert usable_gpus().indices == (0,)
    machine.fault = RuntimeError("Cannot re-initialize CUDA in forked subprocess.")
    if not (child := os.fork()):
        os._exit(len(usable_gpus().indices))
    assert os.waitpid(child, 0)[1] == 0


def test_a_driver_that_is_too_old_leaves_no_gpu_and_says_so(machine):
    machine.hidden = 2
    machine.fault = RuntimeError("The NVIDIA driver on your system is too old (found version 11040). Please update.")
    gpus = usable_gpus()
    assert gpus.indices == ()
    assert gpus.reason.endswith("cannot start CUDA (The NVIDIA driver on your system is too old (found version 11040))")


def test_a_gpu_without_kernels_is_left_out_and_named(machine):
    machine.capabilities = [(6, 1), (8, 6)]
    gpus = usable_gpus()
    assert gpus.indices == (1,)
    assert gpus.reason.endswith("has no kernels for GPU 0 (Card 0, sm_61), only for sm_80")


@pytest.mark.parametrize(
    ("targets", "usable"),
    [
        (["sm_86"], (1,)),
        (["sm_80", "sm_100"], (0, 1, 3, 4)),
        (["compute_90"], (2, 3, 4, 5)),
        (["sm_100a"], (3,)),
        (["compute_100f"], (3, 4)),
        (["unheard_of"], (0, 1, 2, 3, 4, 5)),
        ([], (0, 1, 2, 3, 4, 5)),
    ],
)
def test_which_gpus_a_build_serves(machine, targets, usable):
    machine.capabilities, machine.targets = [(8, 0), (8, 9), (9, 0), (10, 0), (10, 3), (12, 0)], targets
    assert usable_gpus().indices == usable
