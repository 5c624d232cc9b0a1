"""Messages as bytes: a JSON header that gives the structure, then the tensors' data back to back.

A large tensor with many zeros travels as a bit for each entry, and then its non-zeros: one, if all are equal.
"""

import dataclasses
import json
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array

DTYPES = {
    "float64": torch.float64,
    "float32": torch.float32,
    "int64": torch.int64,
    "int32": torch.int32,
    "int16": torch.int16,
    "bool": torch.bool,
    "uint8": torch.uint8,
}
_NAMES = {dtype: name for name, dtype in DTYPES.items()}
_HEADER_SIZE = struct.Struct("<Q")
_ALIGNMENT = 8  # decoded tensors are views of the payload, so each starts where the widest dtype may
_SPARSE_FROM = 4096  # entries
_JSON = json.JSONEncoder(separators=(",", ":"), check_circular=False)

_View = Callable[[str, list[int], int, int], torch.Tensor]  # dtype, shape, first byte, last byte + 1
_Tensors = list[tuple[torch.Tensor, dict[str, Any]]]  # those of a message, each with its node in the header


class MalformedMessage(ValueError):
    """The bytes are not a message of this codec."""


class Codec:
    """Carries nested dataclasses of `types` that hold None, bools, numbers, strings, sequences, tensors and arrays.

    Decoding builds no class but those of `types`, and sequences come back as tuples.
    """

    def __init__(self, types: Sequence[type]) -> None:
        self._types = {kind.__name__: kind for kind in types}
        self._fields = {kind: [field.name for field in dataclasses.fields(kind) if field.init] for kind in types}
        if len(self._types) != len(self._fields):
            raise ValueError("The types of a codec need distinct names.")

    def encode(self, message: Any) -> bytearray:
        return bytearray().join(self.parts(message))

    def parts(self, message: Any) -> list[bytes | memoryview]:
        """The pieces of `encode(message)`. They share memory with the message, so join them at once."""
        found: _Tensors = []
        tree, data = self._to_tree(message, found), list[np.ndarray]()
        for (_, node), tensor in zip(found, _on_host([tensor for tensor, _ in found]), strict=True):
            array = tensor.numpy(force=True).ravel()
            data += (pieces := _pieces(array))
            if len(pieces) > 1:
                node["nonzeros"] = len(pieces[1])
        header = _JSON.encode(tree).encode()
        header += b" " * _padding(len(header))
        parts: list[bytes | memoryview] = [_HEADER_SIZE.pack(len(header)), header]
        for array in data:
            parts += (array.data.cast("B"), bytes(_padding(array.nbytes)))
        return parts

    def decode(self, data: bytearray | memoryview) -> Any:
        """The message in `data`. Its tensors are on the CPU and share memory with `data`."""
        if len(data) < _HEADER_SIZE.size:
            raise MalformedMessage(f"{len(data)} bytes are too few for a message")
        base = _HEADER_SIZE.size + _HEADER_SIZE.unpack_from(data)[0]
        if base > len(data) or _padding(base):
            raise MalformedMessage(f"a header of {base} bytes does not fit a message of {len(data)}")
        writable = bytearray(data) if memoryview(data).readonly else data

        def view(dtype: str, shape: list[int], start: int, stop: int) -> torch.Tensor:
            array: np.ndarray = np.ndarray(shape, dtype, writable, base + start)
            if dtype == "bool" and array.view(np.uint8).max(initial=0) > 1:
                raise MalformedMessage("a bool tensor holds a byte other than 0 and 1")
            return torch.from_numpy(array)

        return self._build(writable[_HEADER_SIZE.size : base], len(data) - base, view)

    def payload_bytes(self, message: Any) -> int:
        return sum(tensor.nbytes for tensor in self._describe(message)[1])

    def split(self, message: Any, device: torch.device) -> tuple[bytes, torch.Tensor]:
        """The header, and the payload as one uint8 tensor on `device`, for the two to travel apart."""
        header, tensors = self._describe(message)
        size = sum(tensor.nbytes + _padding(tensor.nbytes) for tensor in tensors)
        payload = torch.zeros(size, dtype=torch.uint8, device=device)
        start = 0
        for tensor in tensors:
            payload[start : start + tensor.nbytes].view(tensor.dtype).view(tensor.shape).copy_(tensor.detach())
            start += tensor.nbytes + _padding(tensor.nbytes)
        return header, payload

    def join(self, header: bytes | bytearray | memoryview, payload: torch.Tensor) -> Any:
        """Undoes `split`. The tensors stay on the payload's device."""

        def view(dtype: str, shape: list[int], start: int, stop: int) -> torch.Tensor:
            return payload[start:stop].view(DTYPES[dtype]).view(shape)

        return self._build(header, len(payload), view)

    def _describe(self, message: Any) -> tuple[bytes, list[torch.Tensor]]:
        found: _Tensors = []
        return _JSON.encode(self._to_tree(message, found)).encode(), [tensor for tensor, _ in found]

    def _to_tree(self, value: Any, tensors: _Tensors) -> Any:
        if value is None or isinstance(value, (int, float, str)):
            return value
        if (names := self._fields.get(type(value))) is not None:
            fields = [self._to_tree(getattr(value, name), tensors) for name in names]
            return {"type": type(value).__name__, "fields": fields}
        if isinstance(value, torch.Tensor):
            if value.dtype not in _NAMES or value.layout != torch.strided:
                raise TypeError(f"A message holds dense tensors of {', '.join(DTYPES)}, not a {value.type()}.")
            tensors.append((value, {"dtype": _NAMES[value.dtype], "shape": value.shape}))
            return tensors[-1][1]
        if isinstance(value, (tuple, list)):
            return [self._to_tree(item, tensors) for item in value]
        if isinstance(value, (np.bool_, np.integer, np.floating)):
            return value.item()
        if isinstance(value, np.ndarray) and value.dtype.name in DTYPES:
            return {"array": self._to_tree(torch.from_numpy(np.require(value, requirements=["C", "W"])), tensors)}
        if isinstance(value, csr_array):
            return {"csr": self._to_tree((value.data, value.indices, value.indptr, value.shape), tensors)}
        raise TypeError(f"A message cannot hold a {type(value).__name__}. If it is a dataclass, add it to the codec.")

    def _build(self, header: bytes | bytearray | memoryview, size: int, view: _View) -> Any:
        payload = _Payload(size, view)
        try:
            message = self._from_tree(json.loads(str(header, "utf-8")), payload)
        except MalformedMessage:
            raise
        except (ValueError, TypeError, KeyError, OverflowError, RuntimeError) as error:
            raise MalformedMessage(f"the header is not valid ({type(error).__name__}: {error})") from error
        if payload.used != size:
            raise MalformedMessage(f"the header describes {payload.used} bytes of tensors, but {size} came")
        return message

    def _from_tree(self, node: Any, payload: "_Payload") -> Any:
        if type(node) is list:
            return tuple([self._from_tree(item, payload) for item in node])
        if type(node) is not dict:
            return node
        if "dtype" in node:
            return payload.take(node)
        if "array" in node:
            return payload.take(node["array"]).numpy(force=True)
        if "csr" in node:
            *arrays, shape = self._from_tree(node["csr"], payload)
            matrix = csr_array(tuple(arrays), shape)
            matrix.check_format()
            return matrix
        kind, fields = self._types.get(node["type"]), node["fields"]
        if kind is None:
            raise MalformedMessage(f"{node['type']!r} is not a known type of message")
        names = self._fields[kind]
        if type(fields) is not list or len(fields) != len(names):
            raise MalformedMessage(f"a {kind.__name__} must have {len(names)} fields")
        return kind(**{name: self._from_tree(field, payload) for name, field in zip(names, fields, strict=True)})


@dataclasses.dataclass
class _Payload:
    """Hands out the tensors in the order in which the header names them."""

    size: int
    view: _View
    used: int = 0

    def take(self, node: dict[str, Any]) -> torch.Tensor:
        dtype, shape = node["dtype"], node["shape"]
        _check_form(dtype, shape)
        if "nonzeros" not in node:
            return self._next(dtype, shape)
        _check_form(dtype, [node["nonzeros"]])
        size = math.prod(shape)
        bits, values = self._next("uint8", [(size + 7) // 8]), self._next(dtype, [node["nonzeros"]])
        places = np.flatnonzero(np.unpackbits(bits.numpy(force=True), count=size).view(bool))
        if len(values) not in (1, len(places)):
            raise MalformedMessage(f"a tensor has {len(places)} non-zeros, but {len(values)} came")
        array = np.zeros(size, dtype)
        array[places] = values.numpy(force=True)
        return torch.from_numpy(array.reshape(shape))

    def _next(self, dtype: str, shape: list[int]) -> torch.Tensor:
        start = self.used
        stop = start + math.prod(shape) * DTYPES[dtype].itemsize
        if stop > self.size:
            raise MalformedMessage(f"a tensor of shape {shape} runs past the end of the message")
        self.used = stop + _padding(stop)
        return self.view(dtype, shape, start, stop)


def _check_form(dtype: object, shape: object) -> None:
    if dtype not in DTYPES or type(shape) is not list or not all(type(n) is int and n >= 0 for n in shape):
        raise MalformedMessage(f"no tensor has dtype {dtype!r} and shape {shape!r}")


def _pieces(array: np.ndarray) -> tuple[np.ndarray, ...]:
    """Itself; or its bits and its non-zeros, if a sample shows that this saves a tenth."""
    if len(array) < _SPARSE_FROM:
        return (array,)
    sample = array[:: len(array) // 500 | 1]
    if np.count_nonzero(sample) >= 0.88 * len(sample) and not _are_equal(sample[sample != 0]):
        return (array,)
    values = np.compress(present := array != 0, array)
    return np.packbits(present), values[:1] if _are_equal(values) else values


def _are_equal(values: np.ndarray) -> bool:
    return bool((values == values[:1]).all())


def wire_bytes(value: torch.Tensor | np.ndarray) -> int:
    """Of its data in a message."""
    array = (value.numpy(force=True) if isinstance(value, torch.Tensor) else value).ravel()
    return sum(piece.nbytes for piece in _pieces(array))


def _padding(size: int) -> int:
    return -size % _ALIGNMENT


def _on_host(tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    """Stages CUDA tensors through pinned memory, so that a message costs one wait for the device and not one each."""
    devices = {tensor.device for tensor in tensors if tensor.is_cuda}
    if not devices:
        return tensors
    staged = [
        torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor.detach(), non_blocking=True)
        if tensor.is_cuda
        else tensor
        for tensor in tensors
    ]
    for device in devices:
        torch.cuda.current_stream(device).synchronize()
    return staged
