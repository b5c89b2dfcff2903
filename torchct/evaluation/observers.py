"""The channelised Hotelling observer, for a known signal in the middle of square patches."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from torchct._checks import count, finite_number, positive_number, real_tensor, result_dtype
from torchct._parameters import check_positive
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
        internal_noise: the deviation of white noise that it adds to each pixel, in the patches'
            units. Without any it can undo all blur, which no reader can.

    Attributes:
        template: (size, size), whose product with a patch is t.
    """

    template: Tensor
    internal_noise = 0.0  # for a module that was pickled without it

    def __init__(
        self,
        present: Tensor,
        absent: Tensor,
        channels: Tensor | None = None,
        internal_noise: float = 0.0,
    ) -> None:
        super().__init__()
        seen = _Responses.of(present, absent, channels, internal_noise)
        self.internal_noise = float(internal_noise)
        template = torch.tensordot(seen.whitened(seen.difference), seen.channels, 1)
        self.register_buffer("template", template)

    def forward(self, patches: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return the ratings (...) of patches (..., size, size), in float64."""
        ratings = torch.tensordot(patches.double(), self.template.double(), 2)
        if not self.internal_noise:
            return ratings
        noise = torch.randn(ratings.shape, generator=generator, device=ratings.device)
        return ratings + self.internal_noise * self.template.norm() * noise


def detectability(
    present: Tensor,
    absent: Tensor,
    channels: Tensor | None = None,
    internal_noise: float = 0.0,
    *,
    unbiased: bool = True,
) -> Tensor:
    """The index of a `HotellingObserver` that knew the classes exactly, with gradients.

        index = sqrt(d . S^-1 d)
        AUC = Phi(index / sqrt 2)

    Args:
        present: patches with the signal in their middle, (realisations, size, size).
        absent: patches without it. They may share their noise with those, pair by pair.
        channels: (channels, size, size); the default is `octave_channels(size)`.
        internal_noise: as for `HotellingObserver`.
        unbiased: whether to take from its square what few samples add by chance, down to 0. Without
            that, no signal reads about sqrt(2 channels / realisations).
    """
    seen = _Responses.of(present, absent, channels, internal_noise)
    weights, (a, b) = seen.whitened(seen.difference), (seen.present, seen.absent)
    square = seen.difference @ weights
    if unbiased:
        # With no internal noise, this is Lachenbruch's estimate (1968).
        freedom = 4 / (1 / (len(a) - 1) + 1 / (len(b) - 1))
        pull, channels_seen = seen.covariance @ weights, seen.whitened(seen.covariance).trace()
        square = square - (pull @ seen.whitened(pull) + channels_seen * (pull @ weights)) / freedom
        is_even = len(a) == len(b)
        of_means = (
            _covariance(a - b) / len(a) if is_even else seen.covariance * (1 / len(a) + 1 / len(b))
        )
        square = square - seen.whitened(of_means).trace()
    return square.clamp(min=torch.finfo(square.dtype).tiny).sqrt().to(result_dtype(present))


@dataclass(frozen=True)
class _Responses:
    """Those of both classes, (realisations, channels), and the internal noise's covariance."""

    channels: Tensor
    present: Tensor
    absent: Tensor
    internal: Tensor

    @classmethod
    def of(cls, present: Tensor, absent: Tensor, channels: Tensor | None, noise: float) -> Self:
        check_positive("internal_noise", finite_number("internal_noise", noise), may_be_zero=True)
        present, absent = real_tensor("present", present), real_tensor("absent", absent)
        channels = octave_channels(present.shape[-1]) if channels is None else channels
        for patches in present, absent:
            if patches.shape[1:] != channels.shape[1:] or len(patches) <= len(channels):
                raise ValueError(
                    f"Each class needs more than {len(channels)} patches of"
                    f" {tuple(channels.shape[1:])}, not {tuple(patches.shape)}."
                )
        channels = channels.to(present.device, torch.float64)
        flat = channels.flatten(1)
        a, b = (patches.flatten(1).double() @ flat.T for patches in (present, absent))
        return cls(channels, a, b, noise**2 * flat @ flat.T)

    @property
    def difference(self) -> Tensor:
        return self.present.mean(0) - self.absent.mean(0)

    @property
    def covariance(self) -> Tensor:
        return (_covariance(self.present) + _covariance(self.absent)) / 2

    def whitened(self, values: Tensor) -> Tensor:
        try:
            return torch.linalg.solve(self.covariance + self.internal, values)
        except torch.linalg.LinAlgError:
            raise ValueError("The patches show no noise in some channel.") from None


def _covariance(responses: Tensor) -> Tensor:
    return torch.atleast_2d(responses.T.cov())


def _normalised(channels: Tensor) -> Tensor:
    return channels / channels.norm(dim=(1, 2), keepdim=True)
