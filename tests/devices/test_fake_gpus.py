"""The fake GPUs refuse what CUDA refuses, allow what it allows, and count what crosses."""

import numpy as np
import pytest
import torch

from tests.devices.fake_gpus import GPUS, HOST, Transfer, TwoGpus

MIXTURES = {
    "sum": lambda a, b: a + b,
    "in place": lambda a, b: a.mul_(b),
    "product": lambda a, b: a @ b,
    "stack": lambda a, b: torch.stack([a, b]),
    "stack of numbers": lambda a, b: torch.stack([a.sum(), b.sum()]),
    "keyword": lambda a, b: a.clamp(min=b),
    "out": lambda a, b: torch.neg(a, out=b),
    "comparison": torch.equal,
    "views": lambda a, b: a[1:].double() - b.unbind()[0][None],
    "index of a method": lambda a, b: a.index_select(0, b.long()),
    "scattered assignment": lambda a, b: a.__setitem__(a.long(), b),
    "sparse": lambda a, b: a.diag().to_sparse() @ b,
    "gradient": lambda a, b: torch.autograd.grad(a.requires_grad_().square().sum(), a)[0] + b,
}


@pytest.mark.parametrize("mixture", MIXTURES.values(), ids=MIXTURES)
def test_mixing_devices_fails(mixture):
    with TwoGpus():
        mixture(torch.ones(3, device=GPUS[1]), torch.ones(3).to(GPUS[1]))
        for devices in (GPUS, (HOST, GPUS[0]), (GPUS[1], HOST)):
            with pytest.raises(RuntimeError, match="same device"):
                mixture(*(torch.ones(3, device=device) for device in devices))


def test_only_the_host_may_lend_a_number_or_an_index():
    with TwoGpus():
        host, first, second = (torch.arange(3, device=device) for device in (HOST, *GPUS))
        assert (first[host] * host.sum()).tolist() == [0, 3, 6]
        for wrong in (
            lambda: host[first],
            lambda: second[first],
            lambda: first * second.sum(),
            lambda: host + first[0],
        ):
            with pytest.raises(RuntimeError, match="same device"):
                wrong()


@pytest.mark.parametrize("leave", [np.asarray, torch.Tensor.numpy, torch.Tensor.data_ptr])
def test_numpy_and_c_cannot_reach_a_device(leave):
    with TwoGpus(), pytest.raises(TypeError, match="cuda:0"):
        leave(torch.ones(3, device="cuda"))


def test_a_move_copies_and_is_counted_with_every_wait():
    with TwoGpus() as mode:
        host = torch.ones(5, dtype=torch.float64)
        moved = host.to(GPUS[1]).to(GPUS[1]).mul_(2)
        assert (moved.device, moved.is_cpu, moved.cpu().device, host.sum()) == (GPUS[1], False, HOST, 5)
        assert float(moved[moved > 0].sum()) == 10
        host[:] = moved
    assert mode.log == [Transfer(GPUS[1], False, 40), *(Transfer(GPUS[1], True, size) for size in (40, 8, 8, 40))]
