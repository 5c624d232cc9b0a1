"""The soak's hosts, for a test that is skipped where they cannot be made."""

import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from benchmarks.soak import network as hosts

MASTER_ADDRESS = hosts.MASTER_ADDRESS


@contextmanager
def network(nodes):
    with ExitStack() as stack:
        try:
            made = stack.enter_context(hosts.network(nodes))
        except FileNotFoundError:
            pytest.skip("needs the ip command to make network namespaces")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces with veth pairs: {error.stderr.strip()}")
        yield made
