"""Pickles from the master to its own child, over their socket pair. Arrays go beside the pickle, with no copy made.

A factory may hold the worker's rows, and a plain pickle would have both processes hold them twice.
"""

import io
import pickle
import socket
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Pickled:
    """A value that has yet to be unpickled. It shares the memory of its arrays."""

    outline: bytes
    buffers: list[memoryview]

    @classmethod
    def of(cls, value: Any) -> Self:
        stream = io.BytesIO()
        buffers: list[pickle.PickleBuffer] = []
        _Pickler(stream, protocol=5, buffer_callback=buffers.append).dump(value)
        return cls(stream.getvalue(), [buffer.raw() for buffer in buffers])

    def value(self) -> Any:
        return pickle.loads(self.outline, buffers=self.buffers)

    def send(self, channel: socket.socket) -> None:
        channel.sendall(pickle.dumps((self.outline, [len(buffer) for buffer in self.buffers])))
        for buffer in filter(len, self.buffers):
            channel.sendall(buffer)

    @classmethod
    def read(cls, stream: io.BufferedIOBase) -> Self:
        outline, sizes = pickle.load(stream)
        buffers = [np.empty(size, np.uint8).data for size in sizes]
        if any(stream.readinto(buffer) < len(buffer) for buffer in buffers):
            raise EOFError
        return cls(outline, buffers)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # numpy would put a strided array, such as every other row, into the pickle itself.
        if type(value) is np.ndarray and not value.flags.forc:
            return np.ascontiguousarray(value).__reduce_ex__(5)
        return NotImplemented
