"""Dense rows that stay on the host, as they do not fit their GPU. Every pass sends them there, a block at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_adadmm.linalg import device_memory
from torch_adadmm.linalg.matrices.pieces import Pieces, Wrap
from torch_adadmm.linalg.rates import LINK

BLOCK_BYTES = 2**28
BLOCK_SHARE = 1 / 24  # of the free memory. There are two blocks, and work on one takes several times its room.
COPY_SHARE = 1 / 4  # of the same, which the columns of a working set may take


class Streamed(Pieces):
    def __init__(self, pieces: Sequence[Tensor], wrap: Wrap, device: torch.device) -> None:
        super().__init__(pieces, wrap, device)
        self.room, self._itemsize = device_memory.free_bytes(device), pieces[0].itemsize
        size = min(BLOCK_BYTES, BLOCK_SHARE * self.room) // max(4, self._itemsize)
        self._height = max(1, min(int(size) // self.shape[1], max(map(len, pieces))))
        self._idle: list[list[Lane]] = []  # pairs, of which a pass within a pass takes another

    @property
    def transfer(self) -> float:
        return self.entries * self._itemsize / 8 / LINK

    def _may_copy(self, entries: int) -> bool:
        return entries * self._itemsize <= COPY_SHARE * self.room

    def _resident(self) -> Iterator[tuple[int, Tensor]]:
        """The caller's work on a block is only queued, so the next one is fetched and sent while that runs."""
        shape, dtype = (self._height, self.shape[1]), self._pieces[0].dtype
        lanes = self._idle.pop() if self._idle else [Lane(shape, dtype, self.device) for _ in range(2)]
        blocks = (
            (start + first, piece[first : first + self._height])
            for start, piece in zip(self._starts, self._pieces, strict=False)
            for first in range(0, len(piece), self._height)
        )
        try:
            for number, (start, rows) in enumerate(blocks):
                yield start, lanes[number % 2].send(rows)
                lanes[number % 2].release()
        finally:
            for lane in lanes:
                lane.release()
            self._idle.append(lanes)


class Lane:
    """A block's way: through pinned memory, and by a stream of its own to its place on the device."""

    def __init__(self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> None:
        self._device, self._stream = device, device_memory.side_stream(device)
        self._staged = torch.empty(shape, dtype=dtype, pin_memory=self._stream is not None)
        self._place = torch.empty(shape, dtype=dtype, device=device)
        self._sent: Any = None
        self.release()

    def send(self, rows: Tensor) -> Tensor:
        staged, place = self._staged[: len(rows)], self._place[: len(rows)]
        if self._stream is None:
            return place.copy_(rows)
        if self._sent:
            self._sent.synchronize()
        staged.copy_(rows)
        self._stream.wait_event(self._used)
        with torch.cuda.stream(self._stream):
            place.copy_(staged, non_blocking=True)
        self._sent = self._stream.record_event()
        torch.cuda.current_stream(self._device).wait_event(self._sent)
        return place

    def release(self) -> None:
        """The work that is queued so far is the last to need its block."""
        if self._stream is not None:
            self._used = torch.cuda.current_stream(self._device).record_event()
