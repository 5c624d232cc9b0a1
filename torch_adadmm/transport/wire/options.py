"""What the two ends of a link agree on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch_adadmm.errors import InputError
from torch_adadmm.transport.base import BACKENDS

if TYPE_CHECKING:
    import torch

    from torch_adadmm.transport.wire.codec import Codec


@dataclass(frozen=True)
class LinkOptions:
    codec: Codec
    backend: str = "gloo"
    timeout: float = 300.0  # seconds of silence after which the peer counts as lost
    nccl_from: int = 1 << 18  # bytes of tensors. Fewer fit in the frame that would announce them.

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise InputError(f"backend={self.backend} is unknown. Choose gloo or nccl.")
        if not self.timeout > 0:
            raise InputError(f"The timeout of a worker must be a positive number of seconds, not {self.timeout}.")

    def goes_by_nccl(self, message: Any) -> bool:
        return self.backend == "nccl" and self.codec.payload_bytes(message) >= self.nccl_from

    # The two methods below are all that needs a GPU under NCCL. A subclass can stand in for them.

    def payload_device(self, worker: int | None) -> torch.device:
        """Where the tensors of a worker, or with None those of the master, leave and arrive under NCCL."""
        from torch_adadmm.transport.devices import master_device, worker_device

        return master_device(self.backend) if worker is None else worker_device("cuda", worker, self.backend)

    def payload_group(self, store: Any, rank: int, device: torch.device, timeout: float) -> Any:
        """The two-rank group that carries the tensors under NCCL."""
        from torch_adadmm.transport.wire.nccl import nccl_group

        return nccl_group(store, rank, device, timeout)
