"""Two GPUs that are not there. Their tensors hold real numbers on the CPU, report a CUDA device, and obey its rules.

It works on torch's Python functions, so it says nothing of which kernels CUDA has, of streams, or of speed.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

HOST = torch.device("cpu")
GPUS = torch.device("cuda", 0), torch.device("cuda", 1)

ATTRIBUTES = {"device": lambda at: at, "is_cpu": lambda at: at == HOST, "is_cuda": lambda at: at != HOST}
HOST_ONLY = {"numpy", "__array__", "data_ptr"}
READS = {"item", "tolist", "__float__", "__int__", "__bool__", "__index__", "__format__"}
# The host waits for a number: the answer, the size of the result, or a code that says whether it has failed.
WAITS = {"equal", "allclose", "nonzero", "unique", "unique_consecutive", "masked_select", "bincount"}
WAITS |= {f"linalg_{name}" for name in ("eigh", "eigvalsh", "cholesky", "inv", "solve", "svd")}
# Elementwise functions take a host tensor without axes as a number. No other function is given that licence here.
ELEMENTWISE = {"add", "sub", "rsub", "mul", "div", "rdiv", "truediv", "pow", "where", "maximum", "minimum", "fill"}
ELEMENTWISE |= {"lt", "le", "gt", "ge", "eq", "ne", "and", "or"}


@dataclass(frozen=True)
class Transfer:
    device: torch.device
    is_read: bool  # from the device, which makes the host wait. If not, it was sent there.
    size: int  # in bytes


def place(tensor):
    return tensor.__dict__.get("_place", HOST)


def tensors_in(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, (tuple, list)):
            yield from tensors_in(value)


def put(result, device):
    if device != HOST:
        for tensor in tensors_in([result]):
            tensor._place = device
    return result


def named(device):
    device = torch.device(device)
    return HOST if device.type == "cpu" else GPUS[device.index or 0]


def size_of(tensor):
    if tensor.layout == torch.sparse_csr:
        return sum(map(size_of, (tensor.crow_indices(), tensor.col_indices(), tensor.values())))
    return tensor.numel() * tensor.element_size()


def mixed(name, *devices):
    found = " and ".join(sorted(map(str, set(devices))))
    return RuntimeError(f"Expected all tensors to be on the same device, but {name} found {found}")


class TwoGpus(TorchFunctionMode):
    """A mode belongs to one thread. Each thread enters its own, and they may share a log."""

    def __init__(self, log=None):
        super().__init__()
        self.log = [] if log is None else log

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        if name == "__get__" and (attribute := ATTRIBUTES.get(function.__self__.__name__)):
            return attribute(place(args[0]))
        if name == "_has_compatible_shallow_copy_type":  # these two are how a module moves its parameters
            return function(*args)
        if name == "__set__" and function.__self__.__name__ == "data":
            args[0].__dict__["_place"] = place(args[1])
            return function(*args)
        if function is torch.autograd.grad:  # a graph may span devices, and each gradient lies with its leaf
            parts = function(*args, **kwargs)
            return tuple(put(part, place(leaf)) for part, leaf in zip(parts, args[1], strict=True))
        if name in ("to", "cpu", "cuda"):
            return self._move(name, *args, **kwargs)
        if name in ("tensor", "as_tensor", "new_tensor"):
            return self._create(function, args, kwargs)
        tensors = list(tensors_in((*args, *kwargs.values())))
        if kwargs.get("device") is not None:
            device = named(kwargs["device"])
            for tensor in () if name.endswith("_like") or name.startswith("new_") else tensors:
                self._cross(place(tensor), device, size_of(tensor))
            return put(function(*args, **kwargs | {"device": HOST}), device)
        if all(place(tensor) == HOST for tensor in tensors):
            return function(*args, **kwargs)
        if name in ("__getitem__", "__setitem__"):
            return self._index(function, *args)
        if name == "copy_":
            self._cross(place(args[1]), place(args[0]), size_of(args[1]))
            return function(*args, **kwargs)
        device = self._common_device(name, tensors, kwargs)
        if name in HOST_ONLY:
            raise TypeError(f"can't convert {device} device type tensor to numpy. Use Tensor.cpu() first.")
        if name in READS:
            self._cross(device, HOST, size_of(args[0]))
        elif name in WAITS or (name == "repeat_interleave" and "output_size" not in kwargs):
            self._cross(device, HOST, 8)
        for _ in tensors_in(kwargs.get(key) for key in ("alpha", "value")):  # these take numbers
            self._cross(device, HOST, 8)
        return put(function(*args, **kwargs), device)

    def _cross(self, source, target, size):
        if source != target:
            self.log += [Transfer(at, at == source, size) for at in (source, target) if at != HOST]

    def _common_device(self, name, tensors, kwargs):
        devices = {place(tensor) for tensor in tensors}
        in_place = name.endswith("_") and not name.endswith("__")
        if len(devices) > 1 and name.strip("_") in ELEMENTWISE:
            written = kwargs.get("out", tensors[0] if in_place else None)
            devices = {place(each) for each in tensors if each.ndim or place(each) != HOST or each is written}
        if len(devices) > 1:
            raise mixed(name, *devices)
        return devices.pop()

    def _move(self, name, tensor, *args, device=None, dtype=None, copy=False, non_blocking=False):
        target = {"to": place(tensor), "cpu": HOST, "cuda": GPUS[0]}[name]
        for value in (*args, device):
            if isinstance(value, Tensor):
                target, dtype = place(value), value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif value is not None and not isinstance(value, bool):
                target = named(value)
        moved = tensor.to(dtype or tensor.dtype, copy=copy or target != place(tensor))
        self._cross(place(tensor), target, size_of(moved))
        return put(moved, target)

    def _create(self, function, args, kwargs):
        data, like = args[-1], args[0]
        target = place(like) if isinstance(like, Tensor) else HOST
        target = target if kwargs.get("device") is None else named(kwargs["device"])
        made = function(*args, **kwargs | {"device": HOST})
        source = place(data) if isinstance(data, Tensor) else HOST
        if not isinstance(data, Tensor):
            for tensor in tensors_in([data]):
                self._cross(place(tensor), HOST, size_of(tensor))
        self._cross(source, target, size_of(made))
        return put(made if source == target else made.clone(), target)

    def _index(self, function, tensor, index, *value):
        """An index may lie on the host. A slice may be assigned from anywhere, which is a copy."""
        device, gathers = place(tensor), False
        for part in index if isinstance(index, tuple) else (index,):
            if isinstance(part, slice):
                for bound in tensors_in((part.start, part.stop)):
                    self._cross(place(bound), HOST, 8)
            elif isinstance(part, Tensor) and not part.ndim:
                self._cross(place(part), HOST, 8)
            elif isinstance(part, Tensor):
                if place(part) not in (HOST, device):
                    raise mixed("an index", device, place(part))
                gathers = True
                self._cross(place(part), device, size_of(part))
                if part.dtype == torch.bool:
                    self._cross(place(part), HOST, 8)
            elif hasattr(part, "__len__"):
                gathers = True
                self._cross(HOST, device, 8 * len(part))
        for source in tensors_in(value):
            if gathers and source.ndim and place(source) != device:
                raise mixed("an assignment", device, place(source))
            self._cross(place(source), device, size_of(source))
        return put(function(tensor, index, *value), device)
