"""Linear operators whose adjoint is their gradient, to every order."""

from typing import Any

import torch
from torch import Tensor, nn

from torchct._checks import real_tensor, working_dtype


class LinearOperator(nn.Module):
    """A map between the last two axes of tensors: `A(x)`, and its exact adjoint `A.T(y)`."""

    input_shape: tuple[int, int]
    output_shape: tuple[int, int]
    _names: tuple[str, str]  # of the input and the output, for messages

    def forward(self, x: Tensor) -> Tensor:
        return self._checked(x, adjoint=False)

    @property
    def T(self) -> "Adjoint":
        """The adjoint, as a module."""
        return Adjoint(self)

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        """The map on a contiguous, non-empty (items, ., .) stack in float32 or float64."""
        raise NotImplementedError

    def _checked(self, x: Tensor, adjoint: bool) -> Tensor:
        name = self._names[adjoint]
        expected = self.output_shape if adjoint else self.input_shape
        x = real_tensor(f"The {name}", x)
        if x.shape[-2:] != expected:
            cure = ": transpose it" if x.shape[-2:] == expected[::-1] else ""
            raise ValueError(
                f"The {name} has shape {tuple(x.shape)}, but this geometry needs"
                f" (..., {expected[0]}, {expected[1]}){cure}."
            )
        return _Apply.apply(x, self, adjoint)


class Adjoint(nn.Module):
    """`A.T`."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.T = operator

    def forward(self, y: Tensor) -> Tensor:
        return self.T._checked(y, adjoint=True)


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, operator: LinearOperator, adjoint: bool) -> Tensor:
        shape = *x.shape[:-2], *(operator.input_shape if adjoint else operator.output_shape)
        if x.numel() == 0:
            return x.new_zeros(shape)
        stack = x.detach().to(working_dtype(x.dtype)).reshape(-1, *x.shape[-2:]).contiguous()
        # Detached, the result is no view, so that the caller may change it in place.
        return operator._compute(stack, adjoint).reshape(shape).to(x.dtype).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.operator, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Apply.apply(gradient, ctx.operator, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Apply.apply(tangent, ctx.operator, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], x: Tensor, *settings: Any) -> tuple[Tensor, int]:
        return _Apply.apply(x.movedim(axes[0], 0), *settings), 0
