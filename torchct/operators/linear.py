"""Linear operators whose adjoint is their gradient, to every order."""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor, nn

from torchct._checks import real_tensor, working_dtype
from torchct._parameters import WithSettings

_PROBES = 16
# A compiled graph takes only tensors, so it is given an operator's serial number in one.
_LIVING: "WeakValueDictionary[int, LinearOperator]" = WeakValueDictionary()
_SERIAL = itertools.count()


class LinearOperator(WithSettings):
    """A map on the last two or three axes: `A(x)`, and its exact adjoint `A.T(y)`."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    _names: tuple[str, str]  # of the input and the output, for messages

    def __init__(self) -> None:
        super().__init__()
        self._enrol()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._enrol()

    def _enrol(self) -> None:
        _LIVING[serial := next(_SERIAL)] = self
        # In a tuple it counts as none of the module's tensors, which get moved and compared.
        self._handle = (torch.from_numpy(np.array([serial])),)

    def forward(self, x: Tensor) -> Tensor:
        return self._checked(x, adjoint=False)

    @property
    def T(self) -> "Adjoint":
        """The adjoint, as a module."""
        return Adjoint(self)

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        """Apply the map to a contiguous, non-empty (items, ...) stack in float32 or float64."""
        raise NotImplementedError

    def _gram_diagonal(self, weights: Tensor) -> Tensor:
        return probed_diagonal(self.T, weights, len(self.output_shape))

    def _checked(self, x: Tensor, adjoint: bool) -> Tensor:
        x = real_tensor(f"The {self._names[1 if adjoint else 0]}", x)
        check_shape(self, x, adjoint)
        return self._applied(x, adjoint)

    def _applied(self, x: Tensor, adjoint: bool) -> Tensor:
        if torch.compiler.is_compiling():
            shape = self.input_shape if adjoint else self.output_shape
            return _compiled(x, self._handle[0], adjoint, list(shape))[0]
        return _Apply.apply(x, self, adjoint)


def check_shape(operator: LinearOperator, x: Tensor, adjoint: bool) -> None:
    expected = operator.output_shape if adjoint else operator.input_shape
    if (found := x.shape[-len(expected) :]) != expected:
        cure = ": transpose it" if sorted(found) == sorted(expected) else ""
        name = operator._names[1 if adjoint else 0]
        raise ValueError(
            f"The {name} has shape {tuple(x.shape)}, but this geometry needs"
            f" (..., {', '.join(map(str, expected))}){cure}."
        )


def probed_diagonal(adjoint: Callable[[Tensor], Tensor], weights: Tensor, axes: int) -> Tensor:
    """Estimate diag(A' W A) as the variance of A' z, for independent z of variance W."""
    generator, root = torch.Generator().manual_seed(0), weights.abs().sqrt()
    signs = (
        torch.randn(root.shape[-axes:], generator=generator, device="cpu").sign()
        for _ in range(_PROBES)
    )
    return reduce(torch.add, (adjoint(root * z.to(root)).square() for z in signs)) / _PROBES


class Adjoint(nn.Module):
    """The adjoint `A.T` of a linear operator, as a module."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.T = operator

    def forward(self, y: Tensor) -> Tensor:
        return self.T._checked(y, adjoint=True)


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, operator: LinearOperator, adjoint: bool) -> Tensor:
        axes = len(operator.input_shape)
        shape = *x.shape[:-axes], *(operator.input_shape if adjoint else operator.output_shape)
        if x.numel() == 0 or x._is_zerotensor():  # which forward mode makes, with no memory
            return torch.zeros(shape, dtype=x.dtype, device=x.device)
        stack = x.detach().to(working_dtype(x.dtype)).reshape(-1, *x.shape[-axes:]).contiguous()
        # Detached, the result is no view, so that the caller may change it in place.
        return operator._compute(stack, adjoint).reshape(shape).to(x.dtype).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.operator, ctx.adjoint = inputs
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, push: Tensor | None) -> tuple[Tensor | None, None, None]:
        pulled = None if push is None else _Apply.apply(push, ctx.operator, not ctx.adjoint)
        return pulled, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Apply.apply(tangent, ctx.operator, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], x: Tensor, *settings: Any) -> tuple[Tensor, int]:
        return _Apply.apply(x.movedim(axes[0], 0), *settings), 0


class _Ticket(np.ndarray):
    """A handle that keeps its operator alive, since a backward pass may outlive its other users."""

    operator: LinearOperator


# torch.compile cannot trace a Function with a jvp, and torch.func cannot take a custom operator.
@torch.library.custom_op("torchct::linear", mutates_args=())
def _compiled(x: Tensor, handle: Tensor, adjoint: bool, shape: list[int]) -> tuple[Tensor, Tensor]:
    ticket = np.array(handle.tolist()).view(_Ticket)
    ticket.operator = _LIVING[int(ticket[0])]
    return _Apply.forward(x, ticket.operator, adjoint).contiguous(), torch.from_numpy(ticket)


@_compiled.register_fake
def _(x: Tensor, handle: Tensor, adjoint: bool, shape: list[int]) -> tuple[Tensor, Tensor]:
    return x.new_empty(*x.shape[: -len(shape)], *shape), torch.empty_like(handle)


def _note_inputs(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.reverse = not inputs[2], list(inputs[0].shape[-len(inputs[3]) :])
    ctx.save_for_backward(output[1])


_compiled.register_autograd(
    lambda ctx, push, _: (_compiled(push, *ctx.saved_tensors, *ctx.reverse)[0], None, None, None),
    setup_context=_note_inputs,
)
