import contextlib

import pytest
import torch.distributed as dist

from tests.transport.puppets import OPTIONS
from torch_adadmm.transport.children.processes import ProcessTransport
from torch_adadmm.transport.distributed import remote
from torch_adadmm.transport.distributed.rendezvous import open_store


@pytest.fixture
def start():
    """Starts process transports, and closes them after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda factories, options=OPTIONS: stack.enter_context(
            contextlib.closing(ProcessTransport(factories, options))
        )


@pytest.fixture
def two_nodes(monkeypatch):
    """The environment of rank 1 of two, each alone on its node, and the store that torchrun's agent would host."""
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    place = {"RANK": 1, "WORLD_SIZE": 2, "LOCAL_RANK": 0, "LOCAL_WORLD_SIZE": 1, "TORCHELASTIC_USE_AGENT_STORE": True}
    for name, value in (place | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": store.port}).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(remote, "_gone", {})
    monkeypatch.setattr(remote, "_unresponsive", set())
    yield
    open_store.cache_clear()
