"""Puts all the tensors of a value on one device, however deep in dataclasses and sequences they lie."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

HOST = torch.device("cpu")


def moved(value: T, device: torch.device) -> T:
    """Itself, if they are all there. Those of one type cross together, since each read from a GPU waits for it."""
    groups: defaultdict[object, dict[int, Tensor]] = defaultdict(dict)
    for tensor in _tensors(value):
        if tensor.device != device:
            groups[tensor.device, tensor.dtype][id(tensor)] = tensor
    copies: dict[int, Tensor] = {}
    for group in groups.values():
        flat = [tensor.flatten() for tensor in group.values()]
        parts = (torch.cat(flat) if len(flat) > 1 else flat[0]).to(device).split(list(map(len, flat)))
        copies |= {key: part.view(tensor.shape) for (key, tensor), part in zip(group.items(), parts, strict=True)}
    return _with(value, copies) if copies else value


def _tensors(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _tensors(item)
    elif is_dataclass(value):
        for name in value.__dataclass_fields__:
            if (item := getattr(value, name)) is not None and not isinstance(item, int | float | str):
                yield from _tensors(item)


def _with(value: Any, copies: dict[int, Tensor]) -> Any:
    if isinstance(value, Tensor):
        return copies.get(id(value), value)
    if not any(id(tensor) in copies for tensor in _tensors(value)):
        return value
    if isinstance(value, tuple | list):
        return type(value)(_with(item, copies) for item in value)
    return replace(
        value, **{field.name: _with(getattr(value, field.name), copies) for field in fields(value) if field.init}
    )
