"""A process that imports torch once, forks the workers, and kills them when the master is gone.

multiprocessing's forkserver would run the user's __main__ again in each worker, pass on a start method that
only joblib's own processes know, and let a busy or stopped worker outlive a killed master.
"""

import atexit
import contextlib
import gc
import importlib
import json
import os
import selectors
import shutil
import signal
import socket
import struct
import subprocess
import sys
import threading
import traceback
from collections.abc import Sequence
from typing import NoReturn

from torch_adadmm.transport.children.clone import Clone
from torch_adadmm.transport.system import die_with_parent

_ENTRY = "torch_adadmm.transport.children.child"  # its main(socket) is what a child runs
_BOOT = f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); from {__name__} import main; main()"
_EXIT_CODE = struct.Struct("i")
_SECONDS = 5.0


class Child:
    """The master's handle on a forked process. `channel` is a socket to it, whose first byte tells of the fork."""

    def __init__(self, channel: socket.socket, status: socket.socket) -> None:
        self.channel = channel
        self.orphaned = False  # `wait` has found the server gone
        self._status = status  # the server writes the exit code here, and kills the child when it reads the end
        self._exit_code: int | None = None

    def kill(self) -> None:
        """Also wakes a thread that waits on `channel`."""
        # The server does the killing: only the parent knows that the pid is still this child's.
        for end, how in ((self._status, socket.SHUT_WR), (self.channel, socket.SHUT_RDWR)):
            with contextlib.suppress(OSError):
                end.shutdown(how)

    def wait(self, timeout: float) -> int | None:
        """The exit code, negative for a signal. None if the child lives on, or the server is gone."""
        if self._exit_code is None:
            try:
                self._status.settimeout(timeout)
                (self._exit_code,) = _EXIT_CODE.unpack(self._status.recv(_EXIT_CODE.size))
            except (OSError, struct.error) as error:
                self.orphaned = not isinstance(error, TimeoutError)
        return self._exit_code

    def fate(self, timeout: float) -> str | None:
        """How the child ended, as the rest of a sentence about it. None if it lives on."""
        code = self.wait(timeout)
        if code is None:
            return "ended with the fork server that had started it" if self.orphaned else None
        if code >= 0:
            return f"exited with code {code}"
        names = {member.value: member.name for member in signal.Signals}
        return f"was killed by {names.get(-code, f'signal {-code}')}"

    def close(self) -> None:
        self.channel.close()
        self._status.close()


def _spawn(control: socket.socket, preload: Sequence[str]) -> subprocess.Popen[bytes]:
    path = json.dumps([str(entry) for entry in sys.path])
    return subprocess.Popen(
        [sys.executable, "-u", "-c", _BOOT, path, str(control.fileno()), *preload],
        stdin=subprocess.DEVNULL,
        # The pools of numpy and scipy would spin on the other workers' cores. torch's is sized by each worker.
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        pass_fds=[control.fileno()],
        process_group=0,  # Ctrl-C is for the master, which decides how the run ends
    )


class ForkServer:
    """The master's handle on the server. Under torchrun each rank has a server, and is its master."""

    def __init__(self, preload: Sequence[str], *, cloned: bool = False) -> None:
        self._owner = os.getpid()
        self._control, theirs = socket.socketpair()
        self._control.settimeout(60.0)
        with theirs:
            self._process: Clone | subprocess.Popen[bytes] = (
                Clone(lambda: _serve(theirs, preload), self._control) if cloned else _spawn(theirs, preload)
            )
        atexit.register(self.close)

    def usable(self) -> bool:
        return self._owner == os.getpid() and self._process.poll() is None

    def fork(self, preload: Sequence[str], folder: str | None) -> Child:
        """Asks for a child, without waiting for it. If the master dies first, the server removes `folder`."""
        (channel, their_channel), (status, their_status) = socket.socketpair(), socket.socketpair()
        child = Child(channel, status)
        with their_channel, their_status:
            try:
                status.sendall(json.dumps([list(preload), folder]).encode())
                socket.send_fds(self._control, [b"f"], [their_channel.fileno(), their_status.fileno()])
            except OSError:
                child.close()
                raise
        return child

    def close(self) -> None:
        # The transports have closed by now, so there is no child to wait for, and perhaps an import to cut short.
        if self.usable():
            self._process.kill()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_SECONDS)
        self._control.close()
        atexit.unregister(self.close)


_server: ForkServer | None = None
_server_lock = threading.Lock()


def shared_server(preload: Sequence[str], *, cloned: bool = False) -> ForkServer:
    """This process's server, started if need be. It serves all of a sweep, and ends with the process.

    A `cloned` server is a fork of this process, and so shares its imports, in time and in memory. That is only for a
    process that has yet to compute, start a thread, open a link or touch CUDA.
    """
    global _server
    with _server_lock:
        if _server is None or not _server.usable():
            if _server is not None:
                _server.close()
            _server = ForkServer(preload, cloned=cloned)
        return _server


def fork(preload: Sequence[str], folder: str | None = None) -> Child:
    """Asks the shared server for a child, or a new server if that one has died."""
    server = shared_server(preload)
    try:
        return server.fork(preload, folder)
    except ConnectionError:  # its sockets close a moment before its end can be seen
        server.close()
        return shared_server(preload).fork(preload, folder)


def main() -> NoReturn:
    _serve(socket.socket(fileno=int(sys.argv[2])), sys.argv[3:])


def _serve(control: socket.socket, preload: Sequence[str]) -> NoReturn:
    """The server. It must not touch CUDA or start a thread, since it forks."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # sent to the group if the master dies while a worker is stopped
    server = _Server(control)
    try:
        importlib.import_module(_ENTRY)
        _preload(preload)
        server.run()
    except BaseException:
        traceback.print_exc()
    finally:
        server.clean_up()
        os._exit(0)  # unloading torch takes a while, and the master's output pipes would stay open meanwhile


class _Server:
    def __init__(self, control: socket.socket) -> None:
        self._control = control
        self._children: dict[int, socket.socket] = {}  # status sockets by pid
        self._folders: set[str] = set()
        self._selector = selectors.DefaultSelector()
        self._signals, self._wakeup = socket.socketpair()

    def run(self) -> None:
        self._wakeup.setblocking(False)
        signal.set_wakeup_fd(self._wakeup.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        self._selector.register(self._control, selectors.EVENT_READ)
        self._selector.register(self._signals, selectors.EVENT_READ)
        master = os.getppid()
        # A fork of the master can keep the control socket open after the master's death, hence the test of the parent.
        # Requests that are waiting come first, as they name the folders to remove.
        while (ready := self._selector.select(1.0)) or os.getppid() == master:
            for key, _ in ready:
                if key.fileobj is self._control:
                    _, descriptors, _, _ = socket.recv_fds(self._control, 1, 2)
                    if not descriptors:
                        return
                    self._fork(*(socket.socket(fileno=descriptor) for descriptor in descriptors))
                elif key.fileobj is self._signals:
                    self._signals.recv(4096)
                else:
                    self._selector.unregister(key.fileobj)
                    os.kill(key.data, signal.SIGKILL)
            self._reap()

    def clean_up(self) -> None:
        for pid in self._children:
            os.kill(pid, signal.SIGKILL)
        for folder in self._folders:
            shutil.rmtree(folder, ignore_errors=True)
        signal.alarm(int(_SECONDS))  # ends the server if a child is stuck in the kernel
        for pid in self._children:
            os.waitpid(pid, 0)

    def _fork(self, channel: socket.socket, status: socket.socket) -> None:
        preload, folder = json.loads(status.recv(1 << 16))
        self._folders = {known for known in self._folders if os.access(known, os.F_OK)} | ({folder} - {None})
        _preload(preload)
        gc.freeze()  # a child's collector would walk all that was imported, and copy each page that it touches
        with contextlib.suppress(OSError):
            channel.sendall(b".")  # from here on, silence is the child's and not a slow import
        server = os.getpid()
        if (pid := os.fork()) == 0:
            status.close()
            self._become_child(channel, server)
        channel.close()
        self._children[pid] = status
        self._selector.register(status, selectors.EVENT_READ, pid)

    def _become_child(self, channel: socket.socket, server: int) -> NoReturn:
        try:
            die_with_parent(server)  # without the server, nobody could end a child that hangs
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            self._selector.close()
            for inherited in (self._control, self._signals, self._wakeup, *self._children.values()):
                inherited.close()
            sys.modules[_ENTRY].main(channel)
            os._exit(0)
        except SystemExit as request:
            os._exit(request.code if isinstance(request.code, int) else 1)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)

    def _reap(self) -> None:
        for pid in list(self._children):
            ended, outcome = os.waitpid(pid, os.WNOHANG)
            if ended:
                with self._children.pop(pid) as status:
                    with contextlib.suppress(KeyError):
                        self._selector.unregister(status)
                    with contextlib.suppress(OSError):
                        status.sendall(_EXIT_CODE.pack(os.waitstatus_to_exitcode(outcome)))


def _preload(modules: Sequence[str]) -> None:
    for module in modules:
        # A worker that needs the module meets the same error, and can report it to the master.
        with contextlib.suppress(Exception):
            importlib.import_module(module)
