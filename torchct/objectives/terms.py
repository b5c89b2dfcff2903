"""The terms of a cost. Each sums a function of every element of u = L x, for a linear map L.

Derivatives are halved throughout, so that w (u - y)^2 has slope w (u - y) and stiffness w.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torchct._derivatives import derivative
from torchct.noise.models import NoiseModel, variance_growth
from torchct.operators.differences import Differences
from torchct.operators.maps import Identity, Map, gram_diagonal
from torchct.operators.user_map import UserMap


class Outline(NamedTuple):
    """What a preconditioner knows of a term's Hessian: its diagonal, and the shape of a column."""

    diagonal: Tensor
    response: Callable[[Tensor], Tensor]  # to an impulse in the middle of each item


def outlines_of(linear: Map, stiffness: Tensor) -> list[Outline]:
    """Return the outlines of L' diag(stiffness) L.

    Differences get one for each direction, since an edge affects each direction differently.
    """
    if not isinstance(linear, Differences):
        return [_outline(linear, stiffness)]
    across = [k for k, offset in enumerate(linear.offsets) if any(offset[:-2])]
    groups = [[k] for k in range(len(linear.offsets)) if k not in across] + [across] * bool(across)
    return [_outline(Differences([linear.offsets[k] for k in g]), stiffness[g]) for g in groups]


def _outline(linear: Map, stiffness: Tensor) -> Outline:
    return Outline(gram_diagonal(linear, stiffness.abs()), lambda x: linear.T(linear(x)))


@dataclass(frozen=True)
class Term(ABC):
    map: Map

    @abstractmethod
    def values(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slope at u, and the stiffness of a parabola that is safe to descend."""

    @property
    def quadratic(self) -> bool:
        return False

    @property
    def nearly_quadratic(self) -> bool:
        """Whether `model`'s parabola lies so close above the term that it serves a whole line."""
        return self.quadratic

    @property
    def majorised(self) -> bool:
        """Whether `model`'s parabola can be trusted without a look at the values."""
        return True

    @property
    def kinked(self) -> bool:
        """Whether the curvature jumps."""
        return False

    @property
    def symmetric(self) -> bool:
        """Whether the slope's Jacobian is, as that of any cost is."""
        return True

    def outlines(self, u: Tensor) -> list[Outline]:
        return outlines_of(self.map, self.model(u)[1].expand_as(u))

    def force(self) -> Tensor | None:
        """Return the weighted data, against which a remaining slope counts as small."""
        return None

    def parabola(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return w, y, k: near u the term is w (v - y)^2 exp(-k (v - u)) + k v. k may be 0."""
        slope, stiffness = self.model(u)
        return stiffness, u - slope / stiffness, None

    def hessian(self, u: Tensor) -> "list[Term]":
        """Return terms that add up to the second-order part at u."""
        curvature = (
            self.model(u)[1] if self.quadratic else derivative(lambda u: self.model(u)[0], u)
        )
        return [LeastSquares(self.map, curvature.detach())]

    def transposed(self) -> Self:
        """Return the quadratic term whose matrix is the transpose of this one's."""
        return self

    def learnable(self, x: Tensor) -> bool:
        """Return whether anything in the term may want a gradient, for an unknown like x."""
        return isinstance(self.map, UserMap) or any(t.requires_grad for t in self.tensors())

    def tensors(self) -> list[Tensor]:
        """Return the tensors that the term holds, including those in its modules."""
        return [tensor for part in vars(self).values() for tensor in tensors_in(part)]

    def on_cpu(self) -> Self:
        held = ((field.name, getattr(self, field.name)) for field in fields(self))
        moved = {name: value.cpu() for name, value in held if isinstance(value, Tensor)}
        return replace(self, **moved)  # type: ignore[arg-type]


@dataclass(frozen=True)
class LeastSquares(Term):
    """w (u - y)^2; y = None is 0."""

    weights: Tensor
    target: Tensor | None = None

    quadratic = True

    def values(self, u: Tensor) -> Tensor:
        error = self._error(u)
        return self.weights * error * error

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.weights * self._error(u), self.weights

    def force(self) -> Tensor | None:
        return None if self.target is None else self.weights * self.target

    def parabola(self, u: Tensor) -> tuple[Tensor, Tensor, None]:
        return self.weights, u.new_zeros(()) if self.target is None else self.target, None

    def _error(self, u: Tensor) -> Tensor:
        return u if self.target is None else u - self.target


@dataclass(frozen=True)
class RobustSquares(Term):
    """w r^2 for a small misfit r = u - y, which goes over into a straight line beyond `knee`.

        2 knee^2 (sqrt(1 + w r^2 / knee^2) - 1)

    A sample thus loses weight as its misfit grows, and the cost stays convex. y = None is 0.
    """

    weights: Tensor
    target: Tensor | None
    knee: float  # in standard deviations

    nearly_quadratic = True

    def values(self, u: Tensor) -> Tensor:
        squares = self.weights * self._error(u).square()
        return 2 * squares / (1 + (1 + squares / self.knee**2).sqrt())

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        error = self._error(u)
        pull = self.weights * error
        kept = torch.addcmul(pull.new_ones(()), pull, error, value=self.knee**-2).rsqrt_()
        return pull * kept, self.weights * kept

    def force(self) -> Tensor | None:
        return None if self.target is None else self.weights * self.target

    def _error(self, u: Tensor) -> Tensor:
        return u if self.target is None else u - self.target


@dataclass(frozen=True)
class Reweighted(Term):
    """(u - y)^2 / variance(u), with the variance held still while u moves.

    Where its slopes balance is a fixed point of re-estimation, not the least of its values.
    """

    noise: NoiseModel
    target: Tensor
    trust: Tensor  # a factor on the weights: 0 masks a sample
    max_weight: float | None = None

    def weights(self, u: Tensor) -> Tensor:
        weights = self.trust / self.noise.variance(u)
        return weights if self.max_weight is None else weights.clamp(max=self.max_weight)

    def values(self, u: Tensor) -> Tensor:
        return (u - self.target).square() * self.weights(u)

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        weights = self.weights(u)
        return weights * (u - self.target), weights

    def force(self) -> Tensor:
        return self.weights(self.target) * self.target

    def parabola(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.weights(u), self.target, None


class GaussianLikelihood(Reweighted):
    """(u - y)^2 / variance(u) + ln variance(u)."""

    def values(self, u: Tensor) -> Tensor:
        variance = self.noise.variance(u)
        return self.trust * variance.log().addcdiv((u - self.target).square(), variance)

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        weights, error, growth = self.weights(u), u - self.target, variance_growth(self.noise, u)
        return weights * error * (1 - growth * error / 2) + self.trust * growth / 2, weights

    def parabola(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.weights(u), self.target, variance_growth(self.noise, u)


@dataclass(frozen=True)
class Curvature(Term):
    """u' H u, for a Hessian H that is known by its products."""

    map: Identity
    product: Callable[[Tensor], Tensor]
    sketches: list[Outline]
    adjoint: Callable[[Tensor], Tensor] | None = None  # if H is not symmetric

    quadratic = True

    @property
    def symmetric(self) -> bool:
        return self.adjoint is None

    def transposed(self) -> Self:
        if self.adjoint is None:
            return self
        return replace(self, product=self.adjoint, adjoint=self.product)

    def values(self, u: Tensor) -> Tensor:
        return u * self.product(u)

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.product(u), u.new_zeros(())

    def outlines(self, u: Tensor) -> list[Outline]:
        return self.sketches


@dataclass(frozen=True)
class Tilt(Term):
    """-2 b u: the right-hand side b of a linear system."""

    map: Identity
    rhs: Tensor

    quadratic = True

    def values(self, u: Tensor) -> Tensor:
        return -2 * self.rhs * u

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return -self.rhs, u.new_zeros(())

    def outlines(self, u: Tensor) -> list[Outline]:
        return []

    def force(self) -> Tensor:
        return self.rhs


def tensors_in(part: object) -> list[Tensor]:
    if isinstance(part, UserMap):
        held = [*getattr(part.owner, "__dict__", {}).values(), part.owner]
        return [tensor for value in held for tensor in tensors_in(value)]
    if isinstance(part, nn.Module):
        plain = (v for m in part.modules() for v in vars(m).values() if isinstance(v, Tensor))
        return [*part.parameters(), *part.buffers(), *plain]
    return [part] if isinstance(part, Tensor) else []
