"""Data terms that give each ray a cost of their own, such as the Poisson likelihood of counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchct._checks import real_tensor
from torchct._derivatives import derivative
from torchct._parameters import Setting, WithSettings, channel_or_item, register
from torchct.noise.hardening import BeamHardening, curve_of
from torchct.noise.models import ExponentialNoise, bounded_exp
from torchct.noise.spectrum import Spectrum
from torchct.objectives.terms import Term, tensors_in

_NEAREST = 0.01  # in line integral


class PoissonCounts(WithSettings):
    """The deviance of each ray's count z, given its line integral p. With the mean count

        m = air exp(-f(p)) + background

    and z' = max(z + sigma^2, 0), m' = m + sigma^2, it is

        2 (m' - z' - z' ln(m' / z'))

    The shift by sigma^2 allows for electronic noise. For many photons the
    deviance is PWLS's weighted square, so the same beta suits both. Call it as `cost(p, z)`, each
    (..., views, channels). Gradients pass to both, and to all its settings.

    Args:
        air: the photons that reach a cell through air: a number, one a channel, any tensor that
            broadcasts to the counts, or else one a batch item.
        background: the mean count from scatter or a dark current, likewise.
        sigma: the standard deviation of the electronic noise in photons, likewise.
        spectrum: f, for an object of one material: a `Spectrum`, the pair of its shares and
            attenuations, or a `BeamHardening`. The default is f(p) = p.
    """

    air: Setting
    background: Setting
    sigma: Setting

    def __init__(
        self,
        air: Setting,
        background: Setting = 0.0,
        sigma: Setting = 0.0,
        spectrum: nn.Module | Sequence[Tensor | Sequence[float]] | Tensor | None = None,
    ) -> None:
        super().__init__()
        register(self, "air", air)
        register(self, "background", background, may_be_zero=True)
        register(self, "sigma", sigma, may_be_zero=True)
        self.spectrum = _checked_spectrum(spectrum)

    def mean(self, p: Tensor) -> Tensor:
        """Return the expected counts m."""
        p = real_tensor("p", p)
        return self._passed(p) + channel_or_item("background", self.background, p, may_be_zero=True)

    def forward(self, p: Tensor, counts: Tensor) -> Tensor:
        p, counts = torch.broadcast_tensors(real_tensor("p", p), real_tensor("counts", counts))
        mean, shifted = self._shifted(self._passed(p), counts)
        # The ratio is taken first, since the terms are far larger than their sum.
        counted = shifted.where(shifted > 0, mean)
        return 2 * (mean - shifted - shifted * _log_ratio(mean, counted))

    def _model(self, p: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Return half the slope in p, and Fisher's information."""
        passed = self._passed(p)
        mean, shifted = self._shifted(passed, counts)
        fall = passed if self.spectrum is None else passed * _slope(self.spectrum, p)
        relative = fall / mean
        return relative * (shifted - mean), relative * fall

    def _passed(self, p: Tensor) -> Tensor:
        hardened = p if self.spectrum is None else self.spectrum(p)
        return channel_or_item("air", self.air, p) * bounded_exp(-hardened)

    def _shifted(self, passed: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        background, sigma = (
            channel_or_item(name, getattr(self, name), passed, may_be_zero=True)
            for name in ("background", "sigma")
        )
        return passed + (background + sigma**2), (counts + sigma**2).clamp(min=0)


@dataclass(frozen=True)
class Likelihood(Term):
    """factors * cost(u + shift, data), for any smooth cost.

    Attributes:
        estimate, weights: the line integrals that suit the data, and the cost's stiffness there.
    """

    cost: nn.Module
    data: Tensor
    factors: Tensor | None
    shift: Tensor | None
    estimate: Tensor
    weights: Tensor

    majorised = False

    def values(self, u: Tensor) -> Tensor:
        return self._scaled(self.cost(self._shifted(u), self.data))

    def model(self, u: Tensor) -> tuple[Tensor, Tensor]:
        slope, stiffness = ray_model(self.cost, self._shifted(u), self.data)
        return self._scaled(slope), self._scaled(stiffness)

    def force(self) -> Tensor:
        return self.weights * self.estimate

    def parabola(self, u: Tensor) -> tuple[Tensor, Tensor, None]:
        """No line search guards this step. So it is at most 1, and does not overshoot the data."""
        slope, stiffness = self.model(u)
        gap = 1.0 if is_poisson(self.cost) else (u - self.estimate).abs().clamp(_NEAREST, 1)
        stiffness = stiffness.maximum(slope.abs() / gap)
        return stiffness, u - (slope / stiffness).nan_to_num(0), None

    def _shifted(self, u: Tensor) -> Tensor:
        return u if self.shift is None else u + self.shift

    def _scaled(self, values: Tensor) -> Tensor:
        return values if self.factors is None else self.factors * values


def poisson_counts(noise: ExponentialNoise) -> PoissonCounts:
    """Return the counts whose log has that noise, if its eta is 1."""
    return PoissonCounts(1 / noise.f, 0.0, getattr(noise, "sigma", 0.0), curve_of(noise))


def ray_model(cost: nn.Module, p: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    """Return half of each ray's slope, and a stiffness that is above 0 wherever that is not 0."""
    if is_poisson(cost):
        return cost._model(p, data)  # type: ignore[operator]

    def slope(p: Tensor) -> Tensor:
        return derivative(lambda p: cost(p, data), p) / 2

    pull = slope(p)
    with torch.no_grad():
        return pull, derivative(slope, p).abs().maximum(pull.abs())


def takes_counts(cost: nn.Module, shape: tuple[int, ...]) -> bool:
    """Return whether larger data call for smaller line integrals, as counts do."""
    if isinstance(cost, PoissonCounts):
        return True
    like = next((t for t in tensors_in(cost) if t.is_floating_point()), torch.zeros(()))
    p = like.new_ones(shape)
    with torch.no_grad():
        less, more = (ray_model(cost, p, share * p)[0].nanmean() for share in (0.9, 1.1))
    return bool(more > less)


def is_poisson(cost: nn.Module) -> bool:
    return isinstance(cost, PoissonCounts) and type(cost).forward is PoissonCounts.forward


def _log_ratio(a: Tensor, b: Tensor) -> Tensor:
    """Return ln(a / b), which is exact where they are close, and finite where they are not."""
    gap = (a - b) / b
    return torch.where(gap > -0.5, gap.clamp(min=-0.5).log1p(), (a / b).log())


def _slope(spectrum: nn.Module, p: Tensor) -> Tensor:
    return spectrum.slope(p) if isinstance(spectrum, BeamHardening) else derivative(spectrum, p)


def _checked_spectrum(spectrum: object) -> nn.Module | None:
    if isinstance(spectrum, Sequence | Tensor) and len(spectrum) == 2:
        spectrum = Spectrum(*spectrum)
    if not isinstance(spectrum, nn.Module | None):
        raise TypeError(
            "spectrum must be a torchct.Spectrum, the pair (shares, attenuations), or a"
            f" BeamHardening; not {spectrum!r}."
        )
    if isinstance(spectrum, Spectrum) and spectrum.attenuations.ndim > 1:
        raise ValueError("An image holds one material, so the spectrum must be for just one.")
    return spectrum
