"""A user's function of a torch.nn.Module. The variable is the module's trained parameters, end to end."""

import copy
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter

import torch
from torch import Tensor, nn

from torch_adadmm.errors import InputError
from torch_adadmm.objectives.autograd import AutogradObjective, is_traced

EVAL = "Call module.eval() first"


def trained(module: nn.Module) -> dict[str, nn.Parameter]:
    """Those that are not frozen. A tied parameter comes once, under its first name."""
    return {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}


def fixed(module: nn.Module) -> dict[str, Tensor]:
    """The frozen parameters, and the buffers that are saved with the module."""
    saved = module.state_dict(keep_vars=True)
    frozen = {name: parameter for name, parameter in module.named_parameters() if not parameter.requires_grad}
    return frozen | {name: buffer for name, buffer in module.named_buffers() if name in saved}


def pieces(x: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """Views of a vector, in the shapes of the parameters."""
    parts = x.split([parameter.numel() for parameter in parameters])
    return [part.view(parameter.shape) for part, parameter in zip(parts, parameters, strict=True)]


def load(module: nn.Module, x: Tensor, others: Mapping[str, Tensor]) -> None:
    """In place, so that ties and an optimizer's references hold. `others` replace some of the fixed tensors."""
    _fill(list(trained(module).values()), x)
    with torch.no_grad():
        for name, tensor in fixed(module).items():
            if name in others:
                tensor.copy_(others[name])


class ModuleObjective(AutogradObjective):
    """Works on a copy of the module, which other threads do not share and a failure leaves behind."""

    rank = 200  # no bound, but it stops a solver from buying a larger Hessian, at a gradient for each variable

    def __init__(
        self,
        function: Callable[[nn.Module], Tensor],
        original: nn.Module,
        start: Tensor,
        others: Mapping[str, Tensor],
        device: torch.device | None,
    ) -> None:
        try:
            with torch.no_grad():  # TorchScript's copy would stay in the original's graph
                module = copy.deepcopy(original)
        except (RuntimeError, TypeError) as error:
            raise InputError(f"Each worker needs a copy of the module, but copy.deepcopy fails: {error}") from error
        for name in trained(original):
            attrgetter(name)(module).requires_grad_()
        self._module = module.to(device) if device else module
        _allow_backward(self._module)
        load(self._module, start, others)
        self._leaves = list(trained(self._module).values())
        _check_first_call(function, self._module, original)
        super().__init__(function, start.to(device))
        self._check_repeatable()

    def _trace(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        _fill(self._leaves, x)
        return self._function(self._module), self._leaves

    def _check_repeatable(self) -> None:
        """A GPU may add in any order, so the last digits are let off."""
        for first, second in zip(self.evaluate(self._start), self.evaluate(self._start), strict=True):
            if (first - second).norm() > self.precision**0.5 * (first.norm() + self.precision**0.5):
                raise InputError(
                    f"A function gives two results at the same parameters. {EVAL} if the module has dropout, "
                    "and use the same rows in every call."
                )


def _allow_backward(module: nn.Module) -> None:
    """cuDNN differentiates a recurrent layer only in training mode. Without its dropout, that is the same function."""
    for layer in module.modules():
        if isinstance(layer, nn.RNNBase) and not layer.training:
            layer.dropout = 0.0
            layer.train()


def _fill(parameters: Sequence[Tensor], x: Tensor) -> None:
    with torch.no_grad():
        for parameter, piece in zip(parameters, pieces(x, parameters), strict=True):
            parameter.copy_(piece)


def _check_first_call(function: Callable[[nn.Module], Tensor], module: nn.Module, original: nn.Module) -> None:
    before = {name: buffer.clone() for name, buffer in fixed(module).items() if not isinstance(buffer, nn.Parameter)}
    with torch.enable_grad():
        value = function(module)
    if is_traced(value):
        outside = trained(original)
        gradients = torch.autograd.grad(value, list(outside.values()), allow_unused=True)
        if used := [name for name, gradient in zip(outside, gradients, strict=True) if gradient is not None]:
            raise InputError(
                f'A function uses "{used[0]}" of the module that was given as start, which stays as it is until the '
                "end. Use the function's argument, as in `lambda model: loss(model(x), y)`, or detach a constant."
            )
    for name, buffer in module.named_buffers():
        if name in before and not as_bytes(buffer).equal(as_bytes(before[name])):
            raise InputError(
                f'A function changes the buffer "{name}", as batch norm does in training mode, and the workers\' '
                f"copies would drift apart. {EVAL}, or use a layer without running statistics."
            )


def as_bytes(tensor: Tensor) -> Tensor:
    """Of any type. Unlike numbers, the bytes of a NaN equal themselves."""
    tensor = tensor.detach()
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        return torch.cat([as_bytes(entries.indices()), as_bytes(entries.values())])
    return tensor.new_empty(tensor.numel()).copy_(tensor.flatten()).view(torch.uint8)
