"""The terms that penalise differences between neighbours."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchct._derivatives import derivative, in_forward_mode
from torchct._parameters import Setting, item_or_map
from torchct.kernels.tables import HUBER, HYPERBOLA, QUADRATIC
from torchct.objectives.penalties import (
    GGMRF,
    QGGMRF,
    Huber,
    Hyperbola,
    Penalty,
    Quadratic,
    TotalVariation,
    check_axes,
    function_behind,
    gradient_size,
    is_pairwise,
    is_smooth,
)
from torchct.objectives.terms import Curvature, Term, outlines_of
from torchct.operators.differences import Differences, Offset
from torchct.operators.maps import Identity

_COMPILED = {Quadratic.potential: QUADRATIC, Huber.potential: HUBER, Hyperbola.potential: HYPERBOLA}
_OURS = *_COMPILED, QGGMRF.potential, GGMRF.potential


@dataclass(frozen=True)
class Roughness(Term):
    """w psi(u), for differences u. The weights w hold beta, which has as many axes as x."""

    map: Differences
    penalty: Penalty
    beta: Tensor
    zero: Tensor
    _made: list[Tensor] = field(default_factory=list, init=False)

    @property
    def weights(self) -> Tensor:
        """The pairs' weights, made on demand: they fill many volumes, and kernels need none."""
        if not self._made:  # torch.compile cannot follow a cached property.
            self._made.append(self._weights())
        return self._made[0]

    def _weights(self) -> Tensor:
        mean = torch.add(self.beta, self.map.partners(self.beta)) / 2
        return self.penalty._pair_weights(self.zero) * mean

    @property
    def power(self) -> float | None:
        """The exponent p if psi is |u|^p, or else None."""
        return self.penalty._power()

    @property
    def quadratic(self) -> bool:
        return self.power == 2

    @property
    def majorised(self) -> bool:
        return self._potential in _OURS

    @property
    def kinked(self) -> bool:
        return self._potential is Huber.potential

    @property
    def pairs(self) -> dict[Offset, float]:
        return self.penalty._pairs

    def compiled_potential(self) -> tuple[int, float] | None:
        """Return the kernels' code for psi and its delta, or None if they do not know psi."""
        if self.quadratic:
            return QUADRATIC, 1.0
        delta = self.penalty._uniform_delta() if is_compiled(self.penalty) else None
        return None if delta is None else (_COMPILED[self._potential], delta)

    def values(self, u: Tensor) -> Tensor:
        return self.weights * self.penalty.potential(u)

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        stiffness = self.weights if self.quadratic else self.weights * self.penalty._stiffness(u)
        return stiffness * u, stiffness

    def learnable(self, x: Tensor) -> bool:
        if super().learnable(x):
            return True
        # A user's potential may hold tensors anywhere.
        return not self.majorised and self.values(self.map(x)).requires_grad

    @property
    def _potential(self) -> Any:
        return function_behind(self.penalty, "potential")


@dataclass(frozen=True)
class Variation(Roughness):
    """beta psi(|u|), where |u| is the length of a sample's differences along all axes."""

    joined: Tensor

    def _weights(self) -> Tensor:
        return self.joined * self.beta

    def compiled_potential(self) -> None:
        return None

    def values(self, u: Tensor) -> Tensor:
        return self.beta * self.penalty.potential(gradient_size(self.joined * u))

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        stiffness = self.weights * self.penalty._stiffness(gradient_size(self.joined * u))
        return stiffness * u, stiffness

    def hessian(self, u: Tensor) -> list[Term]:
        """Return the Hessian: the stiffness along an edge, and psi's curvature across it."""
        size = gradient_size(self.joined * u)
        normal, along = self.joined * u / size, self.model(u)[1]
        across = derivative(lambda t: self.penalty._stiffness(t) * t, size)
        excess = self.beta * (across - self.penalty._stiffness(size)) * normal

        def product(v: Tensor) -> Tensor:
            steps = self.map(v)
            return self.map.T(along * steps + excess * (normal * steps).sum(0))

        return [Curvature(Identity(), product, outlines_of(self.map, along + excess * normal))]


def roughness(penalty: Penalty, beta: Setting, zero: Tensor) -> Roughness:
    """Return the term beta R(x). A pair takes the mean of a map of beta at its two ends."""
    check_axes(penalty, zero)
    beta = item_or_map("beta", beta, zero)
    beta = beta.view(*[1] * (zero.ndim - beta.ndim), *beta.shape)
    term = Roughness(penalty._differences, penalty, beta, zero)
    if isinstance(penalty, TotalVariation):
        term = Variation(term.map, penalty, beta, zero, penalty._pair_weights(zero))
    if beta.requires_grad or in_forward_mode():
        term.weights  # noqa: B018 (a solver would first ask with gradients off)
    return term


def is_compiled(penalty: nn.Module) -> bool:
    """Return whether the CPU's kernels, which store no differences, can take this penalty."""
    is_plain = is_pairwise(penalty) and not isinstance(penalty, TotalVariation)
    return is_plain and function_behind(penalty, "potential") in _COMPILED


def is_majorised(penalty: nn.Module) -> bool:
    """Return whether a parabola of known, bounded stiffness lies above each of its pairs."""
    is_ours = is_pairwise(penalty) and function_behind(penalty, "potential") in _OURS
    return is_ours and is_smooth(penalty)
