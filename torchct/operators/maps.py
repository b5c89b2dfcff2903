"""What an objective needs of a linear map, and the plainest ones."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from torchct.operators.crosstalk import Crosstalk
from torchct.operators.linear import LinearOperator, probed_diagonal


class Map(Protocol):
    def __call__(self, x: Tensor) -> Tensor: ...

    @property
    def T(self) -> Callable[[Tensor], Tensor]: ...

    def _gram_diagonal(self, weights: Tensor) -> Tensor: ...


def gram_diagonal(linear: Map, weights: Tensor) -> Tensor:
    """Return the diagonal of L' diag(weights) L, accurately enough to precondition with."""
    return linear._gram_diagonal(weights)


class Identity:
    def __call__(self, x: Tensor) -> Tensor:
        return x

    T = _gram_diagonal = __call__


class UserMap:
    """A user's pair of functions. Each is the other's gradient, so they may leave torch."""

    def __init__(self, forward: Callable[..., Tensor], adjoint: Callable[..., Tensor]) -> None:
        self._forward, self._adjoint = forward, adjoint

    def __call__(self, x: Tensor) -> Tensor:
        # The result still carries gradients to any parameters of the user's own.
        return _WithAdjoint.apply(x, self._forward(x.detach()), self)

    @property
    def T(self) -> "UserMap":
        return UserMap(self._adjoint, self._forward)

    def _gram_diagonal(self, weights: Tensor) -> Tensor:
        return probed_diagonal(self.T, weights)

    @property
    def owner(self) -> object:
        return self._forward


def item_axes(operator: object) -> int:
    """Return how many of the last axes the operator mixes."""
    return len(operator.input_shape) if isinstance(operator, LinearOperator) else 2


def as_map(operator: Any) -> Map:
    if operator is None or isinstance(operator, torch.nn.Identity):
        return Identity()
    if isinstance(operator, LinearOperator | Crosstalk):
        return operator
    adjoint = getattr(operator, "T", getattr(operator, "adjoint", None))
    if not (callable(operator) and callable(adjoint)):
        raise TypeError(
            f"The operator, a {type(operator).__name__}, needs `operator(x)` and its adjoint"
            " `operator.T(y)`. Pass None for the identity."
        )
    return UserMap(operator, adjoint)


class _WithAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, result: Tensor, user_map: UserMap) -> Tensor:
        ctx.map = user_map
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, None]:
        return ctx.map.T(gradient) if ctx.needs_input_grad[0] else None, gradient, None

    @staticmethod
    def jvp(ctx: Any, d_x: Tensor, d_result: Tensor, _: None) -> Tensor:
        return ctx.map(d_x) + d_result
