"""Roughness penalties: a potential, summed over a neighbourhood."""

import torch
from torch import Tensor, nn

from torchct._checks import real_tensor, working_dtype
from torchct._derivatives import derivative
from torchct._parameters import Setting, can_inspect, like, register
from torchct.objectives.neighbourhoods import Neighbours, pair_weights
from torchct.operators.differences import Differences

# Differences count as at least this, so that powers of them have finite gradients.
_LEAST_SIZE = 1e-15


class Penalty(nn.Module):
    """R(x) = sum over pairs of neighbours (j, m), each once, of w_jm psi(x_j - x_m).

    A subclass defines `potential`. Solvers need psi to be even and smooth at 0, and psi'(t) / t
    not to grow with |t|; they find its derivatives by themselves. Called, a penalty returns one
    value a batch item.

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
        """psi, of each difference t."""
        raise NotImplementedError(f"{type(self).__name__} must define potential(self, t).")

    def forward(self, x: Tensor) -> Tensor:
        x = real_tensor("x", x)
        exact = x.to(working_dtype(x.dtype))
        costs = self._pair_weights(exact) * self.potential(self._differences(exact))
        return costs.sum((0, *self._differences.axes)).to(x.dtype)

    def _pair_weights(self, x: Tensor) -> Tensor:
        if x.ndim < len(self._differences.axes):
            raise ValueError(
                f"These neighbours span {len(self._differences.axes)} axes, but the unknown has"
                f" shape {tuple(x.shape)}. Use 8 neighbours for a single slice."
            )
        joined = self._differences.joined(x, self.wrap)
        for mask, weight in zip(joined, self._pairs.values(), strict=True):
            mask *= weight
        return joined

    def _stiffness(self, t: Tensor) -> Tensor:
        """psi'(t) / 2 t: the factor of the parabola that touches psi from above at t."""
        size = _size(t)
        return derivative(self.potential, size) / (2 * size)

    def _power(self) -> float | None:
        """p, if psi is |t|^p."""
        return None


class Quadratic(Penalty):
    """psi(t) = t^2. See `Penalty` for the arguments."""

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


class Huber(_Thresholded):
    """psi(t) = t^2 up to |t| = delta, and 2 delta |t| - delta^2 beyond; delta in the units of x."""

    def potential(self, t: Tensor) -> Tensor:
        delta = like("delta", self.delta, t)
        inner = t.clamp(-delta, delta)
        return inner * (2 * t - inner)

    def _stiffness(self, t: Tensor) -> Tensor:
        delta = like("delta", self.delta, t)
        return delta / t.abs().maximum(delta)


class Hyperbola(_Thresholded):
    """psi(t) = 2 delta^2 (sqrt(1 + (t / delta)^2) - 1), with delta in the units of x."""

    def potential(self, t: Tensor) -> Tensor:
        return 2 * t * t / (1 + self._root(t))

    def _stiffness(self, t: Tensor) -> Tensor:
        return self._root(t).reciprocal()

    def _root(self, t: Tensor) -> Tensor:
        return (t / like("delta", self.delta, t)).square().add_(1).sqrt()


class QGGMRF(_Thresholded):
    """psi(t) = t^2 / (1 + |t / delta|^(2 - q)): quadratic near 0, and like |t|^q far from it.

    delta is in the units of x, and q is from 1 to 2.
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
        return (1 + excess * like("q", self.q, t) / 2) / (1 + excess).square()

    def _excess(self, t: Tensor) -> Tensor:
        return ((_size(t) / like("delta", self.delta, t)).log() * (2 - like("q", self.q, t))).exp()


class GGMRF(Penalty):
    """psi(t) = |t|^p, for p from 1 to 2.

    Below 2 its curvature is unbounded at 0. Only `CoordinateDescent` solves it then, and the
    solution has no gradient; `QGGMRF` has neither limit.
    """

    p: Setting

    def __init__(
        self, p: Setting = 1.2, neighbours: Neighbours = 8, wrap: bool | None = None
    ) -> None:
        super().__init__(neighbours, wrap)
        _register_exponent(self, "p", p)

    def potential(self, t: Tensor) -> Tensor:
        return torch.where(t == 0, 0, _size(t) ** like("p", self.p, t))

    def _power(self) -> float | None:
        if isinstance(self.p, Tensor):  # a learnable 2 is no fixed parabola
            return min(self.p.item(), 2 - 1e-12) if self.p.requires_grad else self.p.item()
        return self.p


def slices_spanned(penalty: Penalty) -> int:
    """How far across slices a pair of neighbours reaches."""
    return max((abs(offset[0]) for offset in penalty._pairs if len(offset) == 3), default=0)


def is_smooth(penalty: Penalty) -> bool:
    """Whether its curvature is bounded."""
    return (penalty._power() or 2) >= 2


def _size(t: Tensor) -> Tensor:
    return t.abs().clamp(min=_LEAST_SIZE)


def _register_exponent(penalty: Penalty, name: str, value: Setting) -> None:
    register(penalty, name, value)
    exponent = torch.as_tensor(getattr(penalty, name))
    if can_inspect(exponent) and not ((exponent >= 1) & (exponent <= 2)).all():
        raise ValueError(f"{name} must be from 1 to 2, not {value}.")
