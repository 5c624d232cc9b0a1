"""A fake NCCL: gloo groups behind a wrapper that fails on whatever NCCL would not stand."""

import threading
from datetime import timedelta

import torch
import torch.distributed as dist

from torch_adadmm.transport.wire.link import LOOPBACK, Link
from torch_adadmm.transport.wire.options import LinkOptions

WATCHDOG_SECONDS = 1.0


class StrictGroup:
    def __init__(self, store, rank):
        self._store, self._rank = store, rank
        self._link = None
        self._sends = self._receives = 0
        self._unfinished = []
        self._check_thread()
        assert store.add(f"groups/{rank}", 1) == 1, "each pair needs a group of its own"

    def send(self, tensors, peer, tag):
        self._check_call(tensors, peer, tag)
        self._sends += 1
        self._store.set(f"sent/{self._rank}/{self._sends}", str(tensors[0].nbytes))
        return self._post("send", tensors, peer)

    def recv(self, tensors, peer, tag):
        self._check_call(tensors, peer, tag)
        self._receives += 1
        key = f"sent/{peer}/{self._receives}"
        try:
            self._store.wait([key], timedelta(seconds=WATCHDOG_SECONDS))
        except RuntimeError:
            raise AssertionError("the watchdog kills a receive that stays pending") from None
        assert int(self._store.get(key)) == tensors[0].nbytes, "a receive must have the size of its send"
        return self._post("recv", tensors, peer)

    def abort(self):
        self._check_thread()
        if self._link is not None:
            self._link.hang_up()

    def _post(self, operation, tensors, peer):
        assert not self._unfinished, "calls on a group run in order, so this one could wait for ever behind another"
        if self._link is None:  # the first call on a pair blocks until both sides have made theirs
            self._link = Link(dist.PrefixStore("fake", self._store), self._rank, LOOPBACK)
        self._unfinished.append(getattr(self._link._group, operation)(tensors, peer, 0))
        return self

    def is_completed(self):
        self._check_thread()
        return False  # as gloo's own does, until it is waited for

    def wait(self, timeout):
        self._check_thread()
        return self._unfinished.pop().wait(timeout)

    def _check_call(self, tensors, peer, tag):
        self._check_thread()
        assert tag == 0, "NCCL has no tags"
        assert peer == 1 - self._rank, "NCCL has no receive from any source"
        assert len(tensors) == 1 and tensors[0].is_contiguous() and tensors[0].numel(), "one dense tensor a call"

    def _check_thread(self):
        assert threading.current_thread() is threading.main_thread(), "NCCL calls belong on the main thread"


class StrictOptions(LinkOptions):
    def payload_device(self, worker):
        return torch.device("cpu")

    def payload_group(self, store, rank, device, timeout):
        assert store.timeout.total_seconds() >= timeout >= 60, "a pair's first call waits in the store for its turn"
        return StrictGroup(store, rank)
