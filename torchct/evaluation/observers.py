"""The channelised Hotelling observer, for a known signal in the middle of square patches."""

import math

import torch
from torch import Tensor, nn

from torchct._checks import count, positive_number
from torchct.geometry.grid import centred_indices


def octave_channels(size: int = 64, lowest: float = 1 / 64, octaves: int = 4) -> Tensor:
    """Myers and Barrett's rings of frequency, as templates (octaves, size, size) of unit norm.

    Args:
        size: a patch's side, in pixels.
        lowest: the first ring's inner edge, in cycles a pixel.
        octaves: how many rings, each an octave wide.
    """
    frequency = torch.fft.fftfreq(count("size", size), dtype=torch.float64)
    edges = positive_number("lowest", lowest) * 2.0 ** torch.arange(count("octaves", octaves))
    radius = torch.hypot(frequency[:, None], frequency) * (1 + 1e-6)
    bands = (radius >= edges[:, None, None]) & (radius < 2 * edges[:, None, None])
    if not bands.flatten(1).any(1).all():
        raise ValueError(f"Some octaves from {lowest:g} hold no frequency of {size} pixels.")
    waves = torch.exp(2j * math.pi * centred_indices(size)[:, None] * frequency)
    return _normalised((waves @ bands.to(waves.dtype) @ waves.T).real)


def laguerre_gauss_channels(size: int = 64, width: float = 15.0, orders: int = 6) -> Tensor:
    """Templates (orders, size, size) of unit norm, at r pixels from the patch's middle.

        exp(-pi r^2 / width^2) L_n(2 pi r^2 / width^2)

    Args:
        size: a patch's side, in pixels.
        width: in pixels.
        orders: how many Laguerre polynomials L_n, from n = 0.
    """
    squares = centred_indices(count("size", size)) ** 2
    t = math.tau * (squares[:, None] + squares) / positive_number("width", width) ** 2
    n = torch.arange(count("orders", orders), dtype=torch.float64)[:, None, None]
    return _normalised(torch.special.laguerre_polynomial_l(t, n) * torch.exp(-t / 2))


class HotellingObserver(nn.Module):
    """The channelised Hotelling observer, which rates a patch by its channel responses v.

        t = (S^-1 d) . v

    d is the difference between the two classes' mean responses, and S their mean covariance. Rate
    other patches than those it learned from, or its score is too kind.

    Args:
        present: patches with the signal in their middle, (realisations, size, size).
        absent: patches without it. Each class needs more patches than there are channels.
        channels: (channels, size, size); the default is `octave_channels(size)`.

    Attributes:
        template: (size, size), whose product with a patch is t.
    """

    template: Tensor

    def __init__(self, present: Tensor, absent: Tensor, channels: Tensor | None = None) -> None:
        super().__init__()
        channels, _, weights = _hotelling(present, absent, channels)
        self.register_buffer("template", torch.tensordot(weights, channels, 1))

    def forward(self, patches: Tensor) -> Tensor:
        """Return the ratings (...) of patches (..., size, size), in float64."""
        return torch.tensordot(patches.double(), self.template.double(), 2)


def detectability(present: Tensor, absent: Tensor, channels: Tensor | None = None) -> Tensor:
    """The index of a `HotellingObserver` on the patches that it learns from, with gradients.

        index = sqrt(d . S^-1 d)
        AUC = Phi(index / sqrt 2)

    Args:
        present: patches with the signal in their middle, (realisations, size, size).
        absent: patches without it. Each class needs more patches than there are channels.
        channels: (channels, size, size); the default is `octave_channels(size)`.
    """
    _, difference, weights = _hotelling(present, absent, channels)
    return (difference @ weights).sqrt().to(present.dtype)


def _hotelling(present: Tensor, absent: Tensor, channels: Tensor | None) -> tuple[Tensor, ...]:
    channels = octave_channels(present.shape[-1]) if channels is None else channels
    for patches in present, absent:
        if patches.shape[1:] != channels.shape[1:] or len(patches) <= len(channels):
            raise ValueError(
                f"Each class needs more than {len(channels)} patches of"
                f" {tuple(channels.shape[1:])}, not {tuple(patches.shape)}."
            )
    channels = channels.to(present.device, torch.float64)
    a, b = (channels.flatten(1) @ patches.flatten(1).double().T for patches in (present, absent))
    difference, covariance = a.mean(1) - b.mean(1), torch.atleast_2d((a.cov() + b.cov()) / 2)
    try:
        return channels, difference, torch.linalg.solve(covariance, difference)
    except torch.linalg.LinAlgError:
        raise ValueError("The patches show no noise in some channel.") from None


def _normalised(channels: Tensor) -> Tensor:
    return channels / channels.norm(dim=(1, 2), keepdim=True)
