"""The variance of a line integral as a function of its mean."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchct._checks import real_tensor, working_dtype
from torchct._derivatives import derivative
from torchct._parameters import Setting, WithSettings, channel_or_item, register, with_setting

# exp() of more than this would leave float32 no room for the arithmetic that follows.
_LARGEST_EXPONENT = 50.0
_LARGEST_RATIO = 1e10


class NoiseModel(WithSettings):
    """Independent Gaussian noise about line integrals. A subclass defines `variance`."""

    def variance(self, p: Tensor) -> Tensor:
        """The variance at mean line integrals p, (..., views, channels)."""
        raise NotImplementedError

    def sample(self, p: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw noisy line integrals about p, of its shape, differentiably in p and the model."""
        deviation = self.variance(p).sqrt()
        z = torch.randn(p.shape, generator=generator, dtype=deviation.dtype, device=p.device)
        return p + deviation * z

    def weights(self, y: Tensor, wrap: bool = True) -> Tensor:
        """Return 1 / variance at the 3 x 3 mean of a sinogram y, (..., views, channels).

        `wrap` says that the views go round a full circle.
        """
        y = real_tensor("The sinogram", y, ("views", "channels"))
        return self.variance(local_mean(y, wrap)).reciprocal()

    def _growth(self, p: Tensor) -> Tensor:
        return derivative(lambda p: self.variance(p).log(), p)


class ExponentialNoise(NoiseModel):
    """Independent Gaussian noise about a line integral p.

        variance = f * exp(p / eta)

    Wang et al. (2006), equation 1. For physical line integrals eta is 1, and f is one over the
    photons that reach a channel through air.

    Args:
        f: a number, one value a channel, any tensor that broadcasts to the sinograms, or else one
            value a batch item. If there are as many items as channels, shape it (items, 1, 1).
        eta: the line integral over which the variance grows by a factor e.
    """

    f: Setting
    eta: Setting

    def __init__(self, f: Setting, eta: Setting = 1.0) -> None:
        super().__init__()
        register(self, "f", f)
        register(self, "eta", eta)

    def variance(self, p: Tensor) -> Tensor:
        """The variance at mean line integrals p, (..., views, channels)."""
        p = real_tensor("p", p)
        exact = p.to(working_dtype(p.dtype))
        growth = bounded_exp(exact / channel_or_item("eta", self.eta, exact))
        return (channel_or_item("f", self.f, exact) * growth).to(p.dtype)

    def _growth(self, p: Tensor) -> Tensor:
        return 1 / channel_or_item("eta", self.eta, p)


class ElectronicNoise(ExponentialNoise):
    """Photon and electronic noise about a line integral p.

        variance = v (1 + sigma^2 v),  v = f * exp(p / eta)

    Wang et al. (2008), equation 4. Its inverse is the weight of Thibault et al. (2006), equation
    16.

    Args:
        f: as for `ExponentialNoise`.
        eta: as for `ExponentialNoise`.
        sigma: the standard deviation of the electronic noise, in photons.
    """

    sigma: Setting

    def __init__(self, f: Setting, eta: Setting = 1.0, *, sigma: Setting) -> None:
        super().__init__(f, eta)
        register(self, "sigma", sigma, may_be_zero=True)

    def variance(self, p: Tensor) -> Tensor:
        """The variance at mean line integrals p, (..., views, channels)."""
        photon = super().variance(p)
        return photon * (1 + self._ratio(photon))

    def _growth(self, p: Tensor) -> Tensor:
        return super()._growth(p) * (2 - 1 / (1 + self._ratio(super().variance(p))))

    def _ratio(self, photon: Tensor) -> Tensor:
        ratio = channel_or_item("sigma", self.sigma, photon, may_be_zero=True) ** 2 * photon
        return ratio.clamp(max=min(_LARGEST_RATIO, torch.finfo(ratio.dtype).max))


def variance_growth(noise: NoiseModel, p: Tensor) -> Tensor:
    """Return d ln(variance) / dp."""
    return noise._growth(p)


def bounded_exp(exponent: Tensor) -> Tensor:
    return exponent.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp_()


def local_mean(y: Tensor, wrap: bool) -> Tensor:
    """Return the 3 x 3 mean. Edge samples are repeated, except across views that wrap."""
    first, last = y[..., :1, :], y[..., -1:, :]
    y = torch.cat([last, y, first] if wrap else [first, y, last], -2)
    y = (y[..., :-2, :] + y[..., 1:-1, :]).add_(y[..., 2:, :])
    y = torch.cat([y[..., :1], y, y[..., -1:]], -1)
    return (y[..., :-2] + y[..., 1:-1]).add_(y[..., 2:]).div_(9)


def reshaped(
    noise: ExponentialNoise, axis: int, size: int, change: Callable[[Tensor], Tensor]
) -> ExponentialNoise:
    """Return a copy with a change made to each parameter that has that size along an axis."""
    for name in "f", "eta", "sigma":
        value = getattr(noise, name, None)
        if isinstance(value, Tensor) and value.ndim >= -axis and value.shape[axis] == size:
            noise = with_setting(noise, name, change(value), may_be_zero=True)
    return noise
