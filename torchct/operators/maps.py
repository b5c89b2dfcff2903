"""What an objective needs of a linear map, and the plainest ones."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from torchct._checks import count
from torchct.operators.crosstalk import Crosstalk, with_gain
from torchct.operators.linear import LinearOperator
from torchct.operators.projector import Projector
from torchct.operators.tomographic import TomographicOperator
from torchct.operators.user_map import UserMap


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


def item_axes(operator: object) -> int:
    """Return how many of the last axes the operator mixes."""
    if isinstance(operator, LinearOperator):
        return len(operator.input_shape)
    return count("The operator's item_axes", getattr(operator, "item_axes", 2), least=2)


def projector_of(linear: Map) -> Projector | None:
    """Return the projector that a map is or wraps, whose geometry shapes a preconditioner."""
    found = linear.projector if isinstance(linear, UserMap) else linear
    return found if isinstance(found, Projector) else None


def as_it_stands(linear: Map) -> Map:
    """Return the map with its present tensors, which `functional_call` may later swap out."""
    if isinstance(linear, TomographicOperator):
        return linear._as_it_stands()
    return with_gain(linear, linear.gain) if isinstance(linear, Crosstalk) else linear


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
    return UserMap(operator, operator, adjoint, item_axes(operator))
