"""The terms of a cost. Each sums a function of every element of u = L x, for a linear map L.

Derivatives are halved throughout, so that w (u - y)^2 has slope w (u - y) and stiffness w.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from torchct._derivatives import derivative
from torchct.noise.models import NoiseModel, variance_growth
from torchct.objectives.penalties import Penalty
from torchct.operators.differences import Differences
from torchct.operators.maps import Identity, Map, UserMap


@dataclass(frozen=True)
class Term(ABC):
    map: Map

    @abstractmethod
    def values(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The slope at u, and the stiffness of a parabola that is safe to descend from there."""

    @property
    def quadratic(self) -> bool:
        return False

    def force(self) -> Tensor | None:
        """The weighted data, against which a remaining slope counts as small."""
        return None

    def parabola(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """(w, y, k) such that the term near u is w (v - y)^2 exp(-k (v - u)) + k v; k may be 0."""
        slope, stiffness = self.model(u)
        return stiffness, u - slope / stiffness, None

    def hessian(self, u: Tensor) -> "list[LeastSquares]":
        """Terms that add up to the second-order part at u."""
        curvature = (
            self.model(u)[1] if self.quadratic else derivative(lambda u: self.model(u)[0], u)
        )
        return [LeastSquares(self.map, curvature.detach())]

    def learnable(self, x: Tensor) -> bool:
        """Whether anything in the term may want a gradient, for an unknown like x."""
        return any(map(_may_want_gradient, vars(self).values()))

    def on_cpu(self) -> Self:
        moved = {k: v.cpu() for k, v in vars(self).items() if isinstance(v, Tensor)}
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
class Roughness(Term):
    """w psi(u), for differences u."""

    map: Differences
    weights: Tensor
    penalty: Penalty

    @property
    def power(self) -> float | None:
        """p, if psi is |u|^p."""
        return self.penalty._power()

    @property
    def quadratic(self) -> bool:
        return self.power == 2

    def values(self, u: Tensor) -> Tensor:
        return self.weights * self.penalty.potential(u)

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        stiffness = self.weights if self.quadratic else self.weights * self.penalty._stiffness(u)
        return stiffness * u, stiffness

    def learnable(self, x: Tensor) -> bool:
        if super().learnable(x) or self.power is not None:
            return super().learnable(x)
        return self.values(self.map(x)).requires_grad  # a potential may hold tensors anywhere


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

    def force(self) -> Tensor:
        return self.rhs


def _may_want_gradient(part: object) -> bool:
    if isinstance(part, nn.Module):
        return any(t.requires_grad for t in (*part.parameters(), *part.buffers()))
    return isinstance(part, UserMap) or (isinstance(part, torch.Tensor) and part.requires_grad)
