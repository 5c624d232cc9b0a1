"""Nodes as network namespaces: node 0 has a veth pair to each of the others, and none has a way out."""

import secrets
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

MASTER_ADDRESS = "10.77.0.1"


def ip(line):
    subprocess.run(["ip", *line.split()], check=True, capture_output=True, text=True, timeout=30)


class Network:
    def __init__(self, nodes):
        token = secrets.token_hex(4)
        self.names = [f"adadmm-{token}-{node}" for node in range(nodes)]

    def inside(self, node):
        return ["ip", "netns", "exec", self.names[node]]

    def join(self, node):
        hub, name = self.names[0], self.names[node]
        ip(f"-n {hub} link add to{node} type veth peer name uplink netns {name}")
        for namespace, device, host in ((hub, f"to{node}", 1), (name, "uplink", 2)):
            ip(f"-n {namespace} address add 10.77.{node}.{host}/24 dev {device}")
            ip(f"-n {namespace} link set {device} up")
        ip(f"-n {name} route add {MASTER_ADDRESS} via 10.77.{node}.1")

    def set_link(self, node, state):
        ip(f"-n {self.names[0]} link set to{node} {state}")


@contextmanager
def network(nodes):
    made = Network(nodes)
    with ExitStack() as stack:
        try:
            for name in made.names:
                ip(f"netns add {name}")
                stack.callback(ip, f"netns delete {name}")
                ip(f"-n {name} link set lo up")
            ip(f"-n {made.names[0]} address add {MASTER_ADDRESS}/32 dev lo")
            for node in range(1, nodes):
                made.join(node)
        except FileNotFoundError:
            pytest.skip("needs the ip command to make network namespaces")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces with veth pairs: {error.stderr.strip()}")
        yield made
