"""Transforms g(x) = integral of dx / deviation(x), after which noise has unit variance."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchct._checks import count, real_tensor
from torchct._parameters import Setting, WithSettings, channel_or_item, register
from torchct.noise.models import ExponentialNoise


class Stabiliser(WithSettings):
    """A variance stabiliser. It is linear beyond the range of its law, so it always inverts."""

    def forward(self, x: Tensor) -> Tensor:
        x = real_tensor("x", x)
        inside = x.clamp(*self._range(x))
        return self._transform(inside) + (x - inside) / self._deviation(inside)

    def inverse(self, u: Tensor) -> Tensor:
        """The algebraic inverse of the transform."""
        u = real_tensor("u", u)
        inside = u.clamp(*(end if end is None else self._transform(end) for end in self._range(u)))
        x = self._invert(inside)
        return x + (u - inside) * self._deviation(x)

    def _range(self, x: Tensor) -> tuple[Tensor | None, Tensor | None]:
        raise NotImplementedError

    def _deviation(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _transform(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _invert(self, u: Tensor) -> Tensor:
        raise NotImplementedError


class Anscombe(Stabiliser):
    """Gives counts with electronic noise a variance of about 1.

        g = 2 sqrt(counts + 3/8 + sigma^2)

    Args:
        sigma: the standard deviation of the electronic noise, in photons.
    """

    sigma: Setting

    def __init__(self, sigma: Setting = 0.0) -> None:
        super().__init__()
        register(self, "sigma", sigma, may_be_zero=True)

    def _electronic(self, x: Tensor) -> Tensor:
        return channel_or_item("sigma", self.sigma, x, may_be_zero=True) ** 2

    def _range(self, x: Tensor) -> tuple[Tensor, None]:
        return -self._electronic(x), None

    def _deviation(self, x: Tensor) -> Tensor:
        return (x + self._electronic(x) + 3 / 8).sqrt()

    def _transform(self, x: Tensor) -> Tensor:
        return 2 * self._deviation(x)

    def _invert(self, u: Tensor) -> Tensor:
        return u * u / 4 - 3 / 8 - self._electronic(u)


class ExponentialStabiliser(Stabiliser):
    """Gives line integrals p with `ExponentialNoise` a variance of 1, down to one photon.

        g = -2 eta exp(-p / (2 eta)) / sqrt(f)

    Args:
        noise: gives f and eta.
    """

    def __init__(self, noise: ExponentialNoise) -> None:
        super().__init__()
        self.noise = noise

    def _range(self, x: Tensor) -> tuple[None, Tensor]:
        f, eta = channel_or_item("f", self.noise.f, x), channel_or_item("eta", self.noise.eta, x)
        return None, eta * (eta * eta / f).log()

    def _deviation(self, x: Tensor) -> Tensor:
        return ExponentialNoise.variance(self.noise, x).sqrt()

    def _transform(self, x: Tensor) -> Tensor:
        return -2 * channel_or_item("eta", self.noise.eta, x) / self._deviation(x)

    def _invert(self, u: Tensor) -> Tensor:
        f, eta = channel_or_item("f", self.noise.f, u), channel_or_item("eta", self.noise.eta, u)
        return eta * ((2 * eta / u).square() / f).log()


class SegmentedLog(Stabiliser):
    """Stabilises a deviation that is piecewise linear in the mean: Lu et al. (2001), equation 4.

    With two knots it is the plain log transform. It is continuous and rising.

    Args:
        knots: means, rising.
        deviations: the noise's standard deviation at each.
    """

    knots: Tensor
    deviations: Tensor

    def __init__(
        self, knots: Tensor | Sequence[float], deviations: Tensor | Sequence[float]
    ) -> None:
        super().__init__()
        self.register_buffer("knots", torch.as_tensor(knots, dtype=torch.float64))
        register(self, "deviations", deviations)
        if (
            self.knots.shape != self.deviations.shape
            or len(knots) < 2
            or (self.knots.diff() <= 0).any()
        ):
            raise ValueError("Give 2 or more rising knots, and as many deviations.")

    @classmethod
    def fit(cls, mean: Tensor, variance: Tensor, segments: int = 3) -> Self:
        """Fit the break points and deviations to a `mean_variance` curve, in relative error."""
        from scipy.optimize import least_squares

        m, deviation = _curve(mean, variance)
        low, high = m[0], m[-1]

        def unpacked(settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ends = np.cumsum([0, 1, *np.exp(settings[segments + 1 :])])
            return low + (high - low) * ends / ends[-1], np.exp(settings[: segments + 1])

        even = np.linspace(low, high, count("segments", segments) + 1)
        start = np.r_[np.log(np.interp(even, m, deviation)), np.zeros(segments - 1)]
        found = least_squares(lambda s: np.log(np.interp(m, *unpacked(s)) / deviation), start)
        return cls(*map(torch.from_numpy, unpacked(found.x)))

    def _lines(self, x: Tensor, transformed: bool = False) -> list[Tensor]:
        """Return the first knot of each x's segment, the deviation and g there, and its slope."""
        knots, deviations = self.knots, self.deviations.to(self.knots)
        slopes, first = deviations.diff() / knots.diff(), deviations[:-1]
        rises = knots.diff() / first * _log1p_over(deviations.diff() / first)
        levels = rises.cumsum(0) - rises
        breaks = (levels if transformed else knots[:-1])[1:].detach().to(x)
        segment = torch.bucketize(x.detach().contiguous(), breaks)
        return [t.to(x)[segment] for t in (knots[:-1], first, levels, slopes)]

    def _range(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.knots[0].to(x), self.knots[-1].to(x)

    def _deviation(self, x: Tensor) -> Tensor:
        knot, deviation, _, slope = self._lines(x)
        return deviation + slope * (x - knot)

    def _transform(self, x: Tensor) -> Tensor:
        knot, deviation, level, slope = self._lines(x)
        steps = (x - knot) / deviation
        return level + steps * _log1p_over(slope * steps)

    def _invert(self, u: Tensor) -> Tensor:
        knot, deviation, level, slope = self._lines(u, transformed=True)
        return knot + deviation * (u - level) / _log1p_over((slope * (u - level)).expm1())


class Arctan(Stabiliser):
    """Stabilises a deviation that is a parabola in the mean m: Lu et al. (2001), equation 5.

        g = integral of dm / (a m^2 + b m + c)

    Where the parabola has real roots, the arctangent becomes a log or a reciprocal.

    Args:
        a: the factor on m squared.
        b: the factor on m.
        c: the constant.
        low: the least mean for which it holds.
        high: the greatest. Beyond both, g is straight.
    """

    coefficients: Tensor
    ends: Tensor

    def __init__(self, a: float, b: float, c: float, low: float, high: float) -> None:
        super().__init__()
        vertex = np.clip(-b / (2 * a), low, high) if a else low
        if not low < high or np.polyval([a, b, c], [low, high, vertex]).min() <= 0:
            raise ValueError(f"The deviation must stay above 0 from {low:g} up to {high:g}.")
        self.register_buffer("coefficients", torch.tensor([a, b, c], dtype=torch.float64))
        self.register_buffer("ends", torch.tensor([low, high], dtype=torch.float64))

    @classmethod
    def fit(cls, mean: Tensor, variance: Tensor) -> Self:
        """Fit the parabola to a `mean_variance` curve, in relative error."""
        m, deviation = _curve(mean, variance)
        a, b, c = np.polyfit(m, deviation, 2, w=1 / deviation)
        return cls(a, b, c, m[0], m[-1])

    def _about_low(self) -> tuple[float, float, float, float]:
        """Return `low`, the deviation's value and slope there, and 4 a c - b^2."""
        (a, b, c), low = self.coefficients.tolist(), self.ends[0].item()
        return low, (a * low + b) * low + c, 2 * a * low + b, 4 * a * c - b * b

    def _range(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.ends[0].to(x), self.ends[1].to(x)

    def _deviation(self, x: Tensor) -> Tensor:
        a, b, c = self.coefficients.tolist()
        return (a * x + b) * x + c

    def _transform(self, x: Tensor) -> Tensor:
        low, value, slope, discriminant = self._about_low()
        rise, run, root = x - low, 2 * value + slope * (x - low), math.sqrt(abs(discriminant))
        if discriminant > 0:
            return 2 / root * torch.atan2(root * rise, run)
        return 2 / root * torch.atanh(root * rise / run) if root else 2 * rise / run

    def _invert(self, u: Tensor) -> Tensor:
        low, value, slope, discriminant = self._about_low()
        root = math.sqrt(abs(discriminant))
        if discriminant > 0:
            rise, run = torch.sin(root * u / 2) / root, torch.cos(root * u / 2)
        else:
            rise, run = torch.tanh(root * u / 2) / root if root else u / 2, torch.ones_like(u)
        return low + 2 * value * rise / (run - slope * rise)


def _log1p_over(t: Tensor) -> Tensor:
    """Return ln(1 + t) / t, also near t = 0."""
    small = t.abs() < 1e-4
    safe = torch.where(small, 1, t)
    return torch.where(small, 1 - t / 2 + t * t / 3, safe.log1p() / safe)


def _curve(mean: Tensor, variance: Tensor) -> tuple[np.ndarray, np.ndarray]:
    m, v = (t.detach().double().flatten().cpu().numpy() for t in (mean, variance))
    if m.shape != v.shape or not (v > 0).all() or not np.ptp(m) > 0:
        raise ValueError("Give a range of means, each with a variance above 0.")
    order = m.argsort()
    return m[order], np.sqrt(v[order])
