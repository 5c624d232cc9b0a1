"""A torch.nn.Module as the variable of `minimize`, with h on some of its parameters."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.dropout import _DropoutNd
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy

from torch_adadmm.errors import InputError
from torch_adadmm.objectives.module import EVAL, ModuleObjective, as_bytes, fixed, load, pieces, trained
from torch_adadmm.penalties.custom import CustomPenalty, checked_prox
from torch_adadmm.problems.variables.variable import FLOATS, Prox, Value, Variable, describe
from torch_adadmm.run.groups.process_group import ProcessGroup

NAMES_SHOWN = 12


class ModuleVariable(Variable):
    """The module is only read, until `store`."""

    def __init__(self, module: nn.Module, prox_on: Any) -> None:
        _check(module)
        self._module, self._trained = module, trained(module)
        self._chosen = set() if prox_on is None else self._choose(prox_on)
        self._from_rank_0: dict[str, Tensor] = {}  # its frozen parameters and buffers, where they differ from ours
        first = next(iter(self._trained.values()))
        super().__init__(torch.cat([one.detach().flatten().to(first.device) for one in self._trained.values()]))

    def penalty(self, prox: Prox | None, value: Value | None) -> CustomPenalty:
        """h is a sum over the chosen parameters."""

        def prox_of_each(v: Tensor, step: float) -> Tensor:
            assert prox is not None
            for piece, device in self._chosen_pieces(v):  # views of v, which is a copy
                piece.copy_(checked_prox(prox, piece.to(device, copy=True), step))
            return v

        def total(x: Tensor) -> float:
            assert value is not None
            return sum(float(value(piece.to(device))) for piece, device in self._chosen_pieces(x))

        return CustomPenalty(self.like, None if prox is None else prox_of_each, None if value is None else total)

    def agree(self, group: ProcessGroup, h: CustomPenalty) -> Tensor:
        start = super().agree(group, h)
        if group.spans_ranks:
            self._adopt_fixed(group)
        return start

    def objective(
        self, function: Callable[[Any], Tensor], start: Tensor, device: torch.device | None
    ) -> ModuleObjective:
        return ModuleObjective(function, self._module, self.shaped(start), self._from_rank_0, device)

    def store(self, x: Tensor) -> None:
        load(self._module, x, self._from_rank_0)

    def _adopt_fixed(self, group: ProcessGroup) -> None:
        """A frozen backbone may be large and is mostly the same everywhere, so only what differs travels."""
        own = {name: tensor for name, tensor in fixed(self._module).items() if tensor.layout == torch.strided}

        def differing(digests: list[Sequence[str]]) -> list[list[tuple[str, Tensor]]]:
            names = ([name for name, a, b in zip(own, one, digests[0], strict=True) if a != b] for one in digests)
            return [[(name, as_bytes(own[name])) for name in some] for some in names]

        digests = [hashlib.sha256(as_bytes(tensor).cpu().numpy().data).hexdigest() for tensor in own.values()]
        for name, content in group.deal(digests, differing):
            self._from_rank_0[name] = content.clone().view(own[name].dtype).view(own[name].shape)

    def _outline(self) -> list[str]:
        roles = {name: "in prox_on" if name in self._chosen else "trained" for name in self._trained}
        tensors = self._trained | fixed(self._module)
        return [f'"{name}" ({roles.get(name, "fixed")}) of {describe(tensor)}' for name, tensor in tensors.items()]

    def _chosen_pieces(self, x: Tensor) -> list[tuple[Tensor, torch.device]]:
        parts = zip(self._trained.items(), pieces(x, list(self._trained.values())), strict=True)
        return [(piece, parameter.device) for (name, parameter), piece in parts if name in self._chosen]

    def _choose(self, prox_on: Any) -> set[str]:
        single = isinstance(prox_on, str | Tensor | nn.Module) or not isinstance(prox_on, Iterable)
        if not (chosen := set(map(self._name, [prox_on] if single else prox_on))):
            raise InputError("prox_on is empty. Name the parameters that prox applies to, or leave both out.")
        return chosen

    def _name(self, wanted: Any) -> str:
        every = dict(self._module.named_parameters(remove_duplicate=False))
        parameter = every.get(wanted) if isinstance(wanted, str) else wanted
        name = next((name for name, other in every.items() if other is parameter), None)
        if name is None:
            what = f'"{wanted}"' if isinstance(wanted, str) else f"a {type(wanted).__name__}"
            names = ", ".join([*self._trained][:NAMES_SHOWN]) + ", ..." * (len(self._trained) > NAMES_SHOWN)
            raise InputError(f"prox_on has {what}, which is no parameter of the module. Choose from {names}.")
        if name not in self._trained:
            raise InputError(f'prox_on has "{name}", which is frozen. Leave it out, or set its requires_grad.')
        return name


def _check(module: nn.Module) -> None:
    for name, layer in module.named_modules():
        if isinstance(layer, DistributedDataParallel):
            raise InputError("DistributedDataParallel would mix the workers' gradients. Give the module that it wraps.")
        if isinstance(layer, _DropoutNd) and layer.training and layer.p:
            raise InputError(f'The dropout "{name}" is in training mode, which makes the loss random. {EVAL}.')
    for name, tensor in (*module.named_parameters(), *module.named_buffers()):
        if is_lazy(tensor) or tensor.is_meta:
            raise InputError(f'"{name}" has no values yet. Initialise the module; a lazy one needs one call.')
    if not (parameters := {name: one for name, one in trained(module).items() if one.numel()}):
        raise InputError("The module has no parameter that requires a gradient, so there is nothing to minimise over.")
    first = next(iter(parameters.values()))
    for name, parameter in parameters.items():
        if parameter.dtype not in FLOATS or parameter.dtype != first.dtype:
            raise InputError(
                f'"{name}" is of {parameter.dtype}, but the trained parameters must be all float64 or all float32. '
                "Call module.double() or module.float()."
            )
