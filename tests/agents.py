"""Runs a command under torchrun, with one agent for each node."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil

from tests.transport.puppets import alive, eventually

ROOT = Path(__file__).parents[1]
SECONDS = 180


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


class Agents(contextlib.ExitStack):
    """Agents that come and go, with one working folder. Whatever is left of them is killed on exit."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self._seen, self._logs = folder, {}, []

    def start(self, *arguments, **environment):
        self._logs.append(self.folder / f"agent{len(self._logs)}.log")
        line = [sys.executable, "-m", "torch.distributed.run", *arguments]
        with self._logs[-1].open("w") as log:
            agent = subprocess.Popen(line, cwd=self.folder, env=os.environ | environment, stdout=log, stderr=log)
        self._seen[agent] = {psutil.Process(agent.pid)}
        self.callback(agent.wait, SECONDS)
        self.callback(self.signal_node, agent, signal.SIGKILL)
        return agent

    def processes(self, agent):
        """The agent and all that it has started, also where their parent has ended since an earlier look."""
        for process in list(self._seen[agent]):
            with contextlib.suppress(psutil.NoSuchProcess):
                self._seen[agent].update(process.children(recursive=True))
        return sorted(filter(alive, self._seen[agent]), key=lambda process: process.pid)

    def signal_node(self, agent, number):
        processes = self.processes(agent)
        for each in (signal.SIGSTOP, number):  # so that none of them sees the end of another
            for process in processes:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.send_signal(each)

    def until(self, condition):
        assert eventually(condition, SECONDS), self.logs()

    def logs(self):
        return "\n".join(f"{log.name}:\n{log.read_text()}" for log in self._logs)
