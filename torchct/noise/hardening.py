"""The curve by which a hardened beam's line integrals fall short, and the noise behind it."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor, nn

from torchct._checks import finite_number, real_tensor
from torchct._parameters import Setting
from torchct.noise.models import ElectronicNoise, ExponentialNoise

_THICKEST, _KNOTS = 25.0, 400  # No detector reads a larger line integral.
_LEAST_SLOPE = 0.25  # of that in air


class BeamHardening(nn.Module):
    """The curve f(l) = -ln(transmission) of a real spectrum against the ideal line integral l.

    It is linear between the given points, and beyond them.

    Args:
        ideal: values of l, rising.
        measured: f at each, rising.
    """

    ideal: Tensor
    measured: Tensor

    def __init__(self, ideal: Tensor | Sequence[float], measured: Tensor | Sequence[float]) -> None:
        super().__init__()
        for name, values in ("ideal", ideal), ("measured", measured):
            points = torch.as_tensor(values, dtype=torch.float64)
            if points.shape != (len(ideal),) or len(points) < 2 or not (points.diff() > 0).all():
                raise ValueError(
                    "ideal and measured must be rising lists of one length, 2 or more."
                )
            self.register_buffer(name, points)

    def forward(self, p: Tensor) -> Tensor:
        return _interpolate(real_tensor("p", p), self.ideal, self.measured)

    def inverse(self, p: Tensor) -> Tensor:
        """Correct for beam hardening, by mapping f(l) back to l."""
        return _interpolate(real_tensor("p", p), self.measured, self.ideal)

    def slope(self, p: Tensor) -> Tensor:
        """Return df/dl at the ideal line integrals p. The correction divides the noise by it."""
        p = real_tensor("p", p)
        return (self.measured.diff() / self.ideal.diff()).to(p)[_segment(p, self.ideal)]


class PolynomialHardening(BeamHardening):
    """The curve whose inverse is c0 + c1 p + c2 p^2 + ..., in the measured line integral p.

    A polynomial soon turns wild beyond the range that it was fitted on. So the curve goes on
    straight below 0, and beyond its `reach`: where its slope peaks, or has fallen to a quarter.
    """

    def __init__(self, coefficients: Sequence[float]) -> None:
        values = tuple(finite_number("A coefficient", value) for value in coefficients)
        if not next((value for value in values[1:] if value), 0) > 0:
            raise ValueError(
                "The coefficients must be [c0,c1,c2,...] of a rising c0 + c1 p + c2 p^2 + ..., such"
                f" as [0,0.8,0.1]; not {list(values)}."
            )
        slope = (polynomial := Polynomial(values)).deriv()
        peaks = [p for p in _positive_roots(slope.deriv()) if slope.deriv(2)(p) < 0]
        reach = min(_THICKEST, *peaks, *_positive_roots(slope - _LEAST_SLOPE * values[1]), np.inf)
        first, last = float(slope(0)), float(slope(reach))
        measured = reach * np.linspace(0, 1, _KNOTS) ** 1.5
        ideal = polynomial(measured).tolist()
        super().__init__([*ideal, ideal[-1] + last], [*measured.tolist(), reach + 1])
        self.coefficients, self.reach, self._end_slopes = values, float(reach), (first, last)

    def inverse(self, p: Tensor) -> Tensor:
        within = (p := real_tensor("p", p)).clamp(0, self.reach)
        result = torch.zeros_like(p)
        for value in reversed(self.coefficients):
            result = (result * within).add_(value)
        beyond, (first, last) = p - within, self._end_slopes
        return result.add_(beyond, alpha=first).add_(beyond.relu(), alpha=last - first)


class HardenedNoise(ElectronicNoise):
    """The noise of line integrals l that have been corrected for the curve f.

        variance(l) = variance_measured(f(l)) / f'(l)^2

    Its f, eta and sigma are those of the line integrals as they were measured.
    """

    def __init__(self, f: Setting, eta: Setting, sigma: Setting, hardening: BeamHardening) -> None:
        super().__init__(f, eta, sigma=sigma)
        self.hardening = hardening

    def variance(self, p: Tensor) -> Tensor:
        return super().variance(self.hardening(p)) / self.hardening.slope(p).square()

    def _growth(self, p: Tensor) -> Tensor:
        return super()._growth(self.hardening(p)) * self.hardening.slope(p)


def following(noise: ExponentialNoise, curve: BeamHardening) -> HardenedNoise:
    """Return the noise that measured line integrals have once they are corrected."""
    return HardenedNoise(noise.f, noise.eta, getattr(noise, "sigma", 0.0), curve)


def curve_of(noise: nn.Module | None) -> BeamHardening | None:
    return noise.hardening if isinstance(noise, HardenedNoise) else None


def _positive_roots(polynomial: Polynomial) -> list[float]:
    roots = np.asarray(polynomial.trim().roots(), complex)
    return roots.real[(roots.imag == 0) & (roots.real > 0)].tolist()


def _segment(x: Tensor, knots: Tensor) -> Tensor:
    return torch.bucketize(x.detach().contiguous(), knots[1:-1].detach().to(x))


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    segment, slopes = _segment(x, knots), (values.diff() / knots.diff()).to(x)
    return values.to(x)[segment] + slopes[segment] * (x - knots.to(x)[segment])
