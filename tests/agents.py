"""Runs a command under torchrun, with one agent for each node."""

import contextlib
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_agents(nodes, *command, timeout=240):
    """`nodes` lists each one's number of ranks. Returns each agent's exit code."""
    meeting = [f"--nnodes={len(nodes)}", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    with contextlib.ExitStack() as stack:
        agents = []
        for node, ranks in enumerate(nodes):
            place = [*meeting, f"--node-rank={node}"] if len(nodes) > 1 else ["--standalone"]
            line = [sys.executable, "-m", "torch.distributed.run", *place, f"--nproc-per-node={ranks}", *command]
            agents.append(stack.enter_context(subprocess.Popen(line, cwd=ROOT)))
            stack.callback(agents[-1].terminate)  # unlike SIGKILL, this lets torchrun end its ranks
        return [agent.wait(timeout) for agent in agents]
