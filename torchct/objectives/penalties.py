"""Roughness penalties: a potential, summed over a neighbourhood."""

from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from torchct._checks import one_of, real_tensor, working_dtype
from torchct._derivatives import derivative
from torchct._parameters import Setting, WithSettings, can_inspect, check_positive, like, register
from torchct.objectives.neighbourhoods import Neighbours, pair_weights
from torchct.operators.differences import Differences

# Differences count as at least this, so that powers of them have finite gradients.
_LEAST_SIZE = 1e-15


class Penalty(WithSettings):
    """A potential psi, summed over pairs of neighbours (j, m), each once.

        R(x) = sum_pairs w_jm psi(x_j - x_m)

    A subclass defines `potential`, which must be smooth; solvers find its derivatives by
    themselves. `CoordinateDescent` also needs psi to be even, and psi'(t) / t not to grow with
    |t|. Called, a penalty returns one value a batch item. A subclass with a `forward` of its own is
    solved by that, as any other module is.

    Args:
        neighbours: 2 (along the last axis); 4 (for sinograms: w is 1 along channels and 0.25
            along views); 8 (images) or 26 (volumes), where w is one over the distance in samples;
            or a dictionary from offsets to w.
        wrap: whether the last row neighbours the first, as the views of a full circle do. The
            default is yes for 4 neighbours, and otherwise no.
    """

    def __init__(self, neighbours: Neighbours = 8, wrap: bool | None = None) -> None:
        super().__init__()
        self.neighbours, self.wrap = neighbours, neighbours == 4 if wrap is None else wrap
        self._pairs = pair_weights(neighbours)
        self._differences = Differences(list(self._pairs))

    def __init_subclass__(cls) -> None:
        """A new potential must not inherit the closed forms of another."""
        super().__init_subclass__()
        for name in {"_stiffness", "_power"} - vars(cls).keys() if "potential" in vars(cls) else ():
            setattr(cls, name, getattr(Penalty, name))

    def potential(self, t: Tensor) -> Tensor:
        """Return psi of each difference t."""
        raise NotImplementedError(f"{type(self).__name__} must define potential(self, t).")

    def forward(self, x: Tensor) -> Tensor:
        x = real_tensor("x", x)
        return (
            self._costs(x.to(working_dtype(x.dtype))).sum((0, *self._differences.axes)).to(x.dtype)
        )

    def _costs(self, x: Tensor) -> Tensor:
        return self._pair_weights(x) * self.potential(self._differences(x))

    def _pair_weights(self, x: Tensor) -> Tensor:
        check_axes(self, x)
        joined = self._differences.joined(x, self.wrap)
        for mask, weight in zip(joined, self._pairs.values(), strict=True):
            mask *= weight
        return joined

    def _stiffness(self, t: Tensor) -> Tensor:
        """Return psi'(t) / 2 t, the factor of the parabola that touches psi from above at t."""
        away = torch.where(t < 0, -_size(t), _size(t))
        return derivative(self.potential, away) / (2 * away)

    def _power(self) -> float | None:
        """Return p if psi is |t|^p, or else None."""
        return None

    def _uniform_delta(self) -> float | None:
        return None


class Quadratic(Penalty):
    """A `Penalty` that smooths edges and noise alike.

        psi(t) = t^2

    Args:
        neighbours: as for `Penalty`.
        wrap: as for `Penalty`.
    """

    def potential(self, t: Tensor) -> Tensor:
        return t * t

    def _power(self) -> float | None:
        return 2.0


class _Thresholded(Penalty):
    delta: Setting

    def __init__(
        self, delta: Setting, neighbours: Neighbours = 8, wrap: bool | None = None
    ) -> None:
        super().__init__(neighbours, wrap)
        register(self, "delta", delta)

    def _uniform_delta(self) -> float | None:
        check_positive("delta", self.delta)
        if isinstance(self.delta, Tensor):
            return self.delta.item() if self.delta.numel() == 1 else None
        return self.delta


class Huber(_Thresholded):
    """A `Penalty` that is quadratic up to delta, and linear beyond.

        psi(t) = t^2 if |t| <= delta, else 2 delta |t| - delta^2

    Args:
        delta: in the units of x.
        neighbours: as for `Penalty`.
        wrap: as for `Penalty`.
    """

    def potential(self, t: Tensor) -> Tensor:
        delta = like("delta", self.delta, t)
        inner = t.clamp(-delta, delta)
        return inner * (2 * t - inner)

    def _stiffness(self, t: Tensor) -> Tensor:
        delta = like("delta", self.delta, t)
        return delta / t.abs().maximum(delta)


class Hyperbola(_Thresholded):
    """A `Penalty` like `Huber`, whose curvature has no jump.

        psi(t) = 2 delta^2 (sqrt(1 + (t / delta)^2) - 1)

    Args:
        delta: in the units of x.
        neighbours: as for `Penalty`.
        wrap: as for `Penalty`.
    """

    def potential(self, t: Tensor) -> Tensor:
        return 2 * t * t / (1 + self._square(t).sqrt())

    def _stiffness(self, t: Tensor) -> Tensor:
        return self._square(t).rsqrt()

    def _square(self, t: Tensor) -> Tensor:
        if isinstance(self.delta, Tensor):
            return (t / like("delta", self.delta, t)).square() + 1
        return torch.addcmul(t.new_ones(()), t, t, value=self.delta**-2)


class TotalVariation(Hyperbola):
    """Smoothed, isotropic total variation.

        R(x) = sum_j 2 delta^2 (sqrt(1 + |g_j|^2 / delta^2) - 1)

    g_j holds the differences from x_j to its next neighbour along each axis, which are 0 at the
    far edges. Where |g| is well above delta, R is 2 delta times the total variation.

    Args:
        delta: in the units of x.
        axes: 2 for images; 3 for a volume, whose slices then form one item.
    """

    def __init__(self, delta: Setting, axes: int = 2) -> None:
        one_of("axes", axes, (2, 3))
        steps = {tuple(int(n == k) for n in range(axes)): 1.0 for k in range(axes)}
        super().__init__(delta, steps, wrap=False)

    def _costs(self, x: Tensor) -> Tensor:
        return self.potential(gradient_size(self._pair_weights(x) * self._differences(x)))[None]


class QGGMRF(_Thresholded):
    """A `Penalty` that is quadratic near 0, and grows with the power q far from it.

        psi(t) = t^2 / (1 + |t / delta|^(2 - q))

    Args:
        delta: in the units of x.
        q: from 1 to 2.
        neighbours: as for `Penalty`.
        wrap: as for `Penalty`.
    """

    q: Setting

    def __init__(
        self, delta: Setting, q: Setting = 1.2, neighbours: Neighbours = 8, wrap: bool | None = None
    ) -> None:
        super().__init__(delta, neighbours, wrap)
        _register_exponent(self, "q", q)

    def potential(self, t: Tensor) -> Tensor:
        return t * t / (1 + self._excess(t))

    def _stiffness(self, t: Tensor) -> Tensor:
        excess = self._excess(t)
        return (1 + excess * _exponent("q", self.q, t) / 2) / (1 + excess).square()

    def _excess(self, t: Tensor) -> Tensor:
        return (
            (_size(t) / like("delta", self.delta, t)).log() * (2 - _exponent("q", self.q, t))
        ).exp()


class GGMRF(Penalty):
    """The `Penalty` of a generalised Gaussian Markov random field.

        psi(t) = |t|^p

    Below 2 its curvature is unbounded at 0. Only `CoordinateDescent` solves it then, and the
    solution has no gradient; `QGGMRF` has neither limit.

    Args:
        p: from 1 to 2.
        neighbours: as for `Penalty`.
        wrap: as for `Penalty`.
    """

    p: Setting

    def __init__(
        self, p: Setting = 1.2, neighbours: Neighbours = 8, wrap: bool | None = None
    ) -> None:
        super().__init__(neighbours, wrap)
        _register_exponent(self, "p", p)

    def potential(self, t: Tensor) -> Tensor:
        return torch.where(t == 0, 0, _size(t) ** _exponent("p", self.p, t))

    def _power(self) -> float | None:
        _check_exponent("p", self.p)
        if isinstance(self.p, Tensor):  # a learnable 2 is no fixed parabola
            return min(self.p.item(), 2 - 1e-12) if self.p.requires_grad else self.p.item()
        return self.p


def check_axes(penalty: Penalty, x: Tensor) -> None:
    if x.ndim < (axes := len(penalty._differences.axes)):
        raise ValueError(
            f"These neighbours span {axes} axes, but the unknown has shape {tuple(x.shape)}."
            " For a single slice, use 8 neighbours, or axes=2."
        )


def is_pairwise(penalty: nn.Module) -> TypeGuard[Penalty]:
    """Return whether a penalty is just its potential over pairs, with no `forward` of its own."""
    return function_behind(penalty, "forward") is Penalty.forward


def function_behind(module: nn.Module, method: str) -> Any:
    """Return what a method runs, in a way that torch.compile can follow."""
    return vars(module)[method] if method in vars(module) else getattr(type(module), method)


def uniform_delta(penalty: nn.Module) -> float | None:
    return penalty._uniform_delta() if isinstance(penalty, Penalty) else None


def slices_spanned(penalty: Penalty) -> int:
    """Return how many slices apart a pair of neighbours can be."""
    return max((abs(offset[0]) for offset in penalty._pairs if len(offset) == 3), default=0)


def is_smooth(penalty: nn.Module) -> bool:
    """Return whether a penalty's curvature is bounded, as far as we know."""
    return not isinstance(penalty, Penalty) or (penalty._power() or 2) >= 2


def gradient_size(differences: Tensor) -> Tensor:
    return differences.square().sum(0).clamp(min=_LEAST_SIZE**2).sqrt()


def _size(t: Tensor) -> Tensor:
    return t.abs().clamp(min=_LEAST_SIZE)


def _register_exponent(penalty: Penalty, name: str, value: Setting) -> None:
    register(penalty, name, value)
    _check_exponent(name, getattr(penalty, name))


def _exponent(name: str, value: Setting, t: Tensor) -> Tensor:
    _check_exponent(name, value)  # training may have moved it
    return like(name, value, t)


def _check_exponent(name: str, value: Setting) -> None:
    if not isinstance(value, Tensor):
        least = most = value
    elif can_inspect(value):
        least, most = (extreme.item() for extreme in value.detach().aminmax())
    else:
        return
    if not 1 <= least <= most <= 2:
        learned = getattr(value, "requires_grad", False)
        raise ValueError(
            f"{name} must be from 1 to 2, not {most if least >= 1 else least:g}."
            + (" Clamp it after each step of the optimiser." if learned else "")
        )
