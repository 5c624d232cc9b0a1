import contextlib

import pytest

from tests.transport.puppets import OPTIONS
from torch_adadmm.transport.processes import ProcessTransport


@pytest.fixture
def start():
    """Starts process transports, and closes them after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda factories, options=OPTIONS: stack.enter_context(
            contextlib.closing(ProcessTransport(factories, options))
        )
