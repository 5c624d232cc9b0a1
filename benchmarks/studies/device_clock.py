"""A clock for the tests' fake GPU. It is a model: an operation costs its launch, and its bytes or its arithmetic."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from tests.devices.fake_gpus import HOST, TwoGpus, place, tensors_in

LAUNCH, WAIT, BUS = 7e-6, 1e-5, 25e9  # seconds, seconds, and bytes a second to or from the host
BLOCK, MOST_BLOCKS = 2**26, 32  # bytes of an operation for each launch, as the full rows would go in blocks
PRODUCTS = {"matmul", "rmatmul", "addmm", "addmv"}
INDEXED = {"getitem", "gather", "index_select", "searchsorted"}  # these touch only what they give
SCATTERED = {"setitem", "scatter", "index_add", "index_copy", "index_fill", "index_put", "scatter_reduce"}
SORTS, SORT_PASSES = {"sort", "argsort", "unique", "topk"}, 8
# Multiplications over n³, and seconds for each column, which waits for the one before.
FACTORS = {"linalg_cholesky_ex": (1 / 6, 1.5e-6), "linalg_eigh": (5, 2e-5), "linalg_qr": (1, 5e-6)}
SOLVES, SOLVE_COLUMN = {"linalg_solve_triangular", "cholesky_solve"}, 1e-7


@dataclass(frozen=True)
class Card:
    name: str
    bandwidth: float  # bytes a second
    single: float  # multiplications and additions a second
    double: float

    def arithmetic(self, multiplications: float, itemsize: int) -> float:
        return 2 * multiplications / (self.double if itemsize == 8 else self.single)


H100 = Card("H100", 3.0e12, 67e12, 67e12)  # float64 products run on its tensor cores, and float32 ones do not
SLOW_DOUBLE = Card("RTX 4090", 1.0e12, 82.6e12, 82.6e12 / 64)


class Clock(TwoGpus):
    """Its `seconds` are by the `part` that was set meanwhile. Work on the host counts as measured."""

    def __init__(self, card: Card, factor: float, grows: Callable[[int], bool], itemsize: int) -> None:
        """A length that `grows` stands for one `factor` times as great. `itemsize` is the data's."""
        super().__init__()
        self._card, self._factor, self._grows, self._itemsize = card, factor, grows, itemsize
        self.part, self.is_bare = "set-up", False  # the second: products are now those of a pass or a Hessian
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.bare = 0.0  # the seconds of those products alone, in the data's own precision
        self._left, self._large = time.thread_time(), list[Tensor]()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.stop()
        result = super().__torch_function__(function, types, args, kwargs)
        inputs, outputs = list(tensors_in((*args, *(kwargs or {}).values()))), list(tensors_in([result]))
        if any(place(tensor) != HOST for tensor in (*inputs, *outputs)):
            for transfer in self.log:
                scale = self._factor if self._grows(transfer.size // 8) and not transfer.is_read else 1
                self.seconds[self.part] += WAIT + scale * transfer.size / BUS
            if outputs or function.__name__ == "__setitem__":
                self.seconds[self.part] += self._operation(function.__name__, inputs, outputs)
            self.log.clear()
            self._free_unused(outputs)
            self._left = time.thread_time()
        return result

    def _free_unused(self, made: Sequence[Tensor]) -> None:
        """It holds the large tensors, since giving their memory back takes the host a time that a GPU's would not."""
        self._large[:] = [each for each in self._large if sys.getrefcount(each) > 3]
        known = set(map(id, self._large))
        self._large += [each for each in made if each.numel() > 10**5 and id(each) not in known]

    def stop(self) -> None:
        """Counts the host's time up to now."""
        now = time.thread_time()
        self.seconds["host"] += now - self._left
        self._left = now

    def _scale(self, tensors: Sequence[Tensor]) -> float:
        return self._factor if any(self._grows(length) for tensor in tensors for length in tensor.shape) else 1.0

    def _bytes(self, tensor: Tensor) -> float:
        if tensor.is_sparse_csr:
            return sum(map(self._bytes, (tensor.crow_indices(), tensor.col_indices(), tensor.values())))
        return min(tensor.nbytes, tensor.untyped_storage().nbytes()) * self._scale([tensor])

    def _operation(self, full_name: str, inputs: list[Tensor], outputs: list[Tensor]) -> float:
        name, card = full_name.strip("_"), self._card
        in_place = name.startswith(("iadd", "isub", "imul", "itruediv", "setitem")) or full_name[-2:].count("_") == 1
        if "empty" in name or (not in_place and all(_is_view(output, inputs) for output in outputs)):
            return 0.0
        if name.startswith("new_") or name.endswith("_like"):
            inputs = []
        elif name in INDEXED:
            inputs = [*inputs[1:], *outputs]
        elif name in SCATTERED and in_place:
            inputs, outputs = inputs[1:], [*inputs[1:][-1:]] * 2
        size = sum(map(self._bytes, (*inputs, *outputs))) * (SORT_PASSES if name in SORTS else 1)
        seconds = size / card.bandwidth
        if name in PRODUCTS:
            seconds = self._product(inputs[-2], inputs[-1], outputs[0], size)
        elif name in FACTORS or name in SOLVES:
            width = inputs[name == "cholesky_solve"].shape[-1]
            cube, column = FACTORS.get(name, (outputs[0].numel() / max(1, width) ** 2, SOLVE_COLUMN))
            seconds += card.arithmetic(cube * width**3, outputs[0].itemsize) + column * width
        return seconds + LAUNCH * min(MOST_BLOCKS, 1 + size // BLOCK)

    def _product(self, left: Tensor, right: Tensor, result: Tensor, size: float) -> float:
        card, itemsize = self._card, result.itemsize
        count = 0.0 if left.is_sparse_csr else result.numel() * left.shape[-1] * self._scale([left, right])
        matrices = [each for each in (left, right) if each.ndim == 2 and min(each.shape) > 3]
        is_of_rows = self._scale(matrices) > 1 or (len(matrices) == 2 and left.data_ptr() == right.data_ptr())
        if self.is_bare and is_of_rows:
            self.bare += max(size * self._itemsize / itemsize / card.bandwidth, card.arithmetic(count, self._itemsize))
        return max(size / card.bandwidth, card.arithmetic(count, itemsize))


def _is_view(output: Tensor, inputs: Sequence[Tensor]) -> bool:
    if output.is_sparse_csr:
        return True  # it is put together from arrays that are there
    parts = (
        part
        for each in inputs
        for part in ((each.crow_indices(), each.col_indices(), each.values()) if each.is_sparse_csr else (each,))
    )
    address = output.untyped_storage().data_ptr()
    return any(part.untyped_storage().data_ptr() == address for part in parts)
