"""One launch under torchrun, with an agent for each node and all of them on 127.0.0.1 or each on a host of its own."""

import logging
import multiprocessing
import os
import signal
import socket
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pathlib import Path

import psutil

from benchmarks.soak.job import Job, children, family, send
from benchmarks.soak.network import MASTER_ADDRESS, Network, connections, enter

HOST = "127.0.0.1"
IN_BARRIER = "Local worker group finished"  # an agent logs this once all its ranks have exited with 0
# By default a new node is awaited for 30 s, and a lost one for 15 s.
QUICK = "last_call_timeout=1,keep_alive_interval=1,keep_alive_max_attempt=4"

# Agents are forked from one process that has imported torch, which would otherwise be most of their cost.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["torch.distributed.run", "benchmarks.soak.trial"])
_LOCK = threading.Lock()  # a start polls all children, and an exit code can be read only once


@dataclass(frozen=True)
class Layout:
    ranks: tuple[int, ...]  # of each node
    rank0_works: bool

    @property
    def workers(self) -> int:
        return sum(self.ranks) - (not self.rank0_works)

    def without_last_node(self) -> "Layout":
        return Layout(self.ranks[:-1], self.rank0_works)


@dataclass
class Agent:
    process: BaseProcess
    root: psutil.Process
    log: Path
    lost: bool = False

    def exit_code(self) -> int | None:
        with _LOCK:
            return self.process.exitcode

    def in_barrier(self) -> bool:
        return IN_BARRIER in self.log.read_text(errors="replace")


class Nodes(Job):
    """A static job may not restart. An elastic one may, and with `spare` its last node waits for `add_node`."""

    def __init__(
        self,
        overrides: Sequence[str],
        folder: Path,
        layout: Layout,
        *,
        elastic: bool,
        spare: bool,
        network: Network | None = None,
    ) -> None:
        self.network = network
        self._layout, self._elastic, self._spare = layout, elastic, spare
        self._agents: list[Agent] = []
        self._port = _free_port()
        super().__init__(["-m", "torch_adadmm", *overrides, f"rank0_works={layout.rank0_works}"], folder)

    def _start(self, command: list[str]) -> None:
        self._command = command
        for _ in range(len(self._layout.ranks) - self._spare):
            self._start_agent()

    def add_node(self) -> bool:
        """False if the run converged before the node was let in."""
        self._start_agent()
        new = self._agents[-1].root
        self.until(lambda: children(new) or self.result()["status"] == "converged", "a node joined", pause=0.1)
        if children(new):
            return True
        self.kill_node(-1)
        return False

    def _start_agent(self) -> None:
        node, nodes = len(self._agents), len(self._layout.ranks)
        if self._elastic:
            meeting = [f"--nnodes=1:{nodes}", "--rdzv-backend=c10d", f"--rdzv-endpoint={HOST}:{self._port}"]
            meeting += [f"--rdzv-conf=is_host={int(node == 0)},{QUICK}", f"--local-addr={HOST}", "--max-restarts=3"]
        else:
            meeting = [
                f"--nnodes={nodes}",
                f"--node-rank={node}",
                f"--master-addr={MASTER_ADDRESS if self.network else HOST}",
            ]
            meeting += [f"--master-port={self._port}", "--max-restarts=0"]
        arguments = [*meeting, f"--nproc-per-node={self._layout.ranks[node]}", *self._command]
        log = self.folder / f"node{node}-port{self._port}.log"
        log.write_text(f"$ torchrun {' '.join(arguments)}\n")
        host = self.network and self.network.names[node]
        process = _FORKS.Process(target=_torchrun, args=(arguments, self.folder, self.temporary, log, host))
        with _LOCK:
            process.start()
        assert process.pid
        self._adopt(process.pid)
        self._agents.append(Agent(process, self._roots[-1], log))

    def other_node(self, pick: int) -> int:
        """Never the first, which has torchrun's store."""
        return 1 + pick % (len(self._agents) - 1)

    def are_connected(self) -> bool:
        """On hosts of their own: each other rank has its link to the master, and so has its worker."""
        nodes = list(zip(self._agents, self._layout.ranks, strict=True))[1:]
        with suppress(OSError):
            entered = all(children(agent.root) for agent, _ in nodes)
            return entered and all(connections(agent.root.pid, self._port) >= 2 * ranks for agent, ranks in nodes)
        return False

    def write_off(self, node: int) -> None:
        """Its exit code no longer counts."""
        self._agents[node].lost = True

    def kill_node(self, pick: int) -> None:
        self.kill(self.other_node(pick))

    def kill(self, node: int) -> None:
        agent = self._agents[node]
        agent.lost = True
        self.processes()
        for process in family(agent.root):
            send(process, signal.SIGKILL)

    @property
    def master(self) -> psutil.Process:
        for rank in (rank for agent in self._agents for rank in children(agent.root)):
            with suppress(psutil.Error):
                if rank.environ().get("RANK") == "0":
                    return rank
        raise psutil.NoSuchProcess(0, "rank 0")

    def workers(self) -> list[psutil.Process]:
        """Those that compute, unless in the master's own process."""
        living = {process.pid: process for process in self.processes()}
        with suppress(psutil.NoSuchProcess):
            living.pop(self.master.pid, None)
        return [living[report["pid"]] for report in self.result().get("workers", []) if report["pid"] in living]

    def console(self) -> str:
        return "".join(agent.log.read_text(errors="replace") for agent in self._agents)

    def running(self) -> bool:
        return any(agent.exit_code() is None for agent in self._agents)

    def finish(self) -> int:
        """An agent whose ranks are done would wait 300 s for a node that was lost or has failed, so it is ended."""
        if self.until(self._waits_in_vain, "its end", pause=0.05):
            for agent in self._agents:
                send(agent.root, signal.SIGKILL)
        return super().finish()

    def _waits_in_vain(self) -> bool:
        codes = [agent.exit_code() for agent in self._agents]
        waiting = [agent for agent, code in zip(self._agents, codes, strict=True) if code is None]
        return any(codes) and all(agent.in_barrier() for agent in waiting)

    def exit_code(self) -> int:
        """0 if the ranks of every node that was not lost exited with 0."""
        codes = [agent.exit_code() for agent in self._agents if not agent.lost and not agent.in_barrier()]
        return next(filter(None, codes), 0)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def _torchrun(arguments: list[str], folder: Path, temporary: Path, log: Path, host: str | None) -> None:
    from torch.distributed.run import main

    if host:
        enter(host)
    os.setsid()
    os.chdir(folder)
    os.environ["TMPDIR"] = tempfile.tempdir = str(temporary)
    # With a shared store, the old agents never tell its address to one that joins, and all wait (torch 2.13).
    os.environ["TORCH_DISABLE_SHARE_RDZV_TCP_STORE"] = "1"
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    logging.getLogger("torch.distributed.elastic.agent.server.api").setLevel(logging.INFO)
    main(arguments)
