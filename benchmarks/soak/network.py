"""Hosts as network namespaces: node 0 has a veth pair to each of the others, and none has a way out."""

import ctypes
import os
import secrets
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

MASTER_ADDRESS = "10.77.0.1"
ESTABLISHED = "01"


def run(line: str) -> None:
    subprocess.run(line.split(), check=True, capture_output=True, text=True, timeout=30)


class Network:
    def __init__(self, nodes: int) -> None:
        token = secrets.token_hex(4)
        self.names = [f"adadmm-{token}-{node}" for node in range(nodes)]

    def inside(self, node: int) -> list[str]:
        return ["ip", "netns", "exec", self.names[node]]

    def join(self, node: int) -> None:
        hub, name = self.names[0], self.names[node]
        run(f"ip -n {hub} link add to{node} type veth peer name uplink netns {name}")
        for namespace, device, host in ((hub, f"to{node}", 1), (name, "uplink", 2)):
            run(f"ip -n {namespace} address add 10.77.{node}.{host}/24 dev {device}")
            run(f"ip -n {namespace} link set {device} up")
        run(f"ip -n {name} route add {MASTER_ADDRESS} via 10.77.{node}.1")

    def set_link(self, node: int, state: str) -> None:
        run(f"ip -n {self.names[0]} link set to{node} {state}")

    def slow_link(self, node: int, rate: str) -> None:
        for namespace, device in ((self.names[0], f"to{node}"), (self.names[node], "uplink")):
            run(f"tc -n {namespace} qdisc replace dev {device} root tbf rate {rate} burst 16kb latency 200ms")


@contextmanager
def network(nodes: int) -> Iterator[Network]:
    """It needs root and iproute2."""
    made = Network(nodes)
    with ExitStack() as stack:
        for name in made.names:
            run(f"ip netns add {name}")
            stack.callback(run, f"ip netns delete {name}")
            run(f"ip -n {name} link set lo up")
        run(f"ip -n {made.names[0]} address add {MASTER_ADDRESS}/32 dev lo")
        for node in range(1, nodes):
            made.join(node)
        yield made


def enter(name: str) -> None:
    """Moves the calling thread, and all that it starts."""
    with Path("/var/run/netns", name).open() as file:
        if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), 0):
            raise OSError(os.strerror(ctypes.get_errno()))


def connections(pid: int, other_than: int) -> int:
    """Those of the process's host that are open, and do not go to that port."""
    rows = [line.split() for line in Path(f"/proc/{pid}/net/tcp").read_text().splitlines()[1:]]
    return sum(row[3] == ESTABLISHED and not row[2].endswith(f":{other_than:04X}") for row in rows)
