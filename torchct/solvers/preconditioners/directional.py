"""A filter whose gain depends on the place, the direction and the scale.

The rays through a pixel differ in weight a thousandfold with their direction, and each holds only
the detail that runs along it. No circulant undoes that. So this splits an image into bands of
frequency and wedges of direction, and divides each by its own local curvature, which random probes
measure.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fft import fftshift, irfft2, rfft2
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchct.objectives.priors import last_axes
from torchct.objectives.problem import add_up

# Where each band begins, in octaves below Nyquist's frequency, and its number of wedges.
_BANDS = (0, 4), (1.5, 8), (3, 8), (4, 4), (5, 1)
_FEWEST_CYCLES = 4  # across the image, where the lowest band begins
_BLOCK = 8  # the padded sides are multiples of this
# Floor a spectrum at this share of its mean: a response cut off at the edge can ring below 0.
LEAST_SPECTRUM = 1e-2
_SAMPLES_AT_ONCE = 1 << 19  # in the wedges that are transformed together, to stay in the cache
_LEAST_CURVATURE = 1e-3
_POOL, _BLUR = 3, 3  # samples of a band over which its curvature is averaged


class _Band(NamedTuple):
    """Windows (wedges, ., .) on the low corner of a spectrum, which is an image of that shape."""

    shape: tuple[int, int]
    windows: Tensor


class Directional:
    """An approximate inverse of a Hessian whose diagonal is 1.

    Args:
        probes: (count, ..., rows, columns), random, with the data term's Hessian as covariance.
        shares: each term's part of the diagonal, the data term's first.
        spectra: each term's, on the padded shape, with a mean of 1.
        free: where x may move, if not everywhere.
    """

    def __init__(
        self,
        probes: Tensor,
        shares: Sequence[Tensor],
        spectra: Sequence[Tensor],
        free: Tensor | None,
    ) -> None:
        self._shape, self._padded = probes.shape[-2:], padded_shape(probes.shape[-2:])
        bands = _bands(self._padded, probes.dtype, probes.device)
        if free is not None:
            probes, shares = probes * free, [share * free for share in shares]
        margins = 0, self._padded[1] - self._shape[1], 0, self._padded[0] - self._shape[0]
        shares = [pad(share.expand(probes.shape[1:]), margins) for share in shares]
        # What is held, or lies in the padding, has the identity for its Hessian.
        shares, spectra = [*shares, 1 - add_up(shares)], [*spectra, torch.ones_like(spectra[0])]
        means = (
            s.mean((-2, -1), keepdim=True) * c
            for s, c in zip(shares[:-1], spectra[:-1], strict=True)
        )
        self._gain = add_up(means).clamp(min=LEAST_SPECTRUM).rsqrt()
        noise = [rfft2(probe, self._padded, norm="ortho") * self._gain for probe in probes]
        others = [(s, c * self._gain**2) for s, c in zip(shares[1:], spectra[1:], strict=True)]
        self._stacks = _stacks(bands, [1 / _curvature(band, noise, others) for band in bands])
        self._gain = fftshift(self._gain, -2)

    def __call__(self, image: Tensor) -> Tensor:
        """Filter an image whose rows alternate in sign, and return it so too.

        Its spectrum is then centred along the rows, so that each band is a view of it.
        """
        spectrum = rfft2(image, self._padded, norm="ortho").mul_(self._gain)
        result = None
        for shape, windows, inverse in self._stacks:
            first = (self._padded[0] - shape[0]) // 2
            own: Any = ..., slice(first, first + shape[0]), slice(windows.shape[-1])
            wedges = irfft2(spectrum[own].unsqueeze(-3) * windows, shape, norm="ortho")
            part = rfft2(wedges.mul_(inverse), norm="ortho").mul_(windows).sum(-3)
            if result is None:  # The first band spans all.
                result = part
            else:
                result[own].add_(part)
        assert result is not None
        image = irfft2(result.mul_(self._gain), self._padded, norm="ortho")
        return image[..., : self._shape[0], : self._shape[1]]


def alternating(rows: Tensor) -> Tensor:
    """Return a copy with every other row negated."""
    signs = 1 - 2 * (torch.arange(rows.shape[-2], device=rows.device)[:, None] % 2)
    return rows * signs


def _stacks(
    bands: Sequence[_Band], inverses: Sequence[Tensor]
) -> list[tuple[tuple[int, int], Tensor, Tensor]]:
    """Return the shape, centred windows and inverse curvature of the wedges that go together.

    The small bands take the shape of a larger one, since a call costs more than their samples.
    """
    is_cpu, stacks = inverses[0].is_cpu, []
    last = 2 if is_cpu else 1
    for shape, group in groupby(enumerate(bands), lambda pair: bands[min(pair[0], last)].shape):
        windows, gains = [], []
        for n, band in group:
            rows, columns = ((new - old) // 2 for new, old in zip(shape, band.shape, strict=True))
            windows.append(pad(fftshift(band.windows, -2), (0, columns, rows, rows)))
            gains.append(
                inverses[n] if band.shape == shape else _resized(inverses[n], shape, "bilinear")
            )
        together = (
            max(1, _SAMPLES_AT_ONCE // math.prod(shape)) if is_cpu else sum(map(len, windows))
        )
        parts = torch.cat(windows).split(together), torch.cat(gains, -3).split(together, -3)
        stacks += [(shape, *part) for part in zip(*parts, strict=True)]
    return stacks


def padded_shape(shape: Sequence[int]) -> tuple[int, int]:
    from scipy.fft import next_fast_len

    rows, columns = (_BLOCK * next_fast_len(-(-side // _BLOCK), real=True) for side in shape)
    return rows, columns


def _corner(spectrum: Tensor, shape: tuple[int, int]) -> Tensor:
    if spectrum.shape[-2] == shape[0]:
        return spectrum[..., : shape[1] // 2 + 1]
    low, half = spectrum[..., : shape[1] // 2 + 1], shape[0] // 2
    return torch.cat([low[..., :half, :], low[..., -half:, :]], -2)


def _wedges(spectrum: Tensor, band: _Band) -> Tensor:
    parts = _corner(spectrum, band.shape)[..., None, :, :] * band.windows
    return irfft2(parts, band.shape, norm="ortho")


def _curvature(
    band: _Band, noise: Sequence[Tensor], others: Sequence[tuple[Tensor, Tensor]]
) -> Tensor:
    """Return the Hessian's diagonal (..., wedges, ., .) in a band, from probes and `others`.

    Each of the other terms is given as its share of the diagonal and its spectrum.
    """
    energy = band.windows.square()
    energy[..., 1:-1] *= 2  # these columns stand for their mirror images too
    total = energy.sum((-2, -1), keepdim=True).clamp(min=1e-12)
    coarse = tuple(max(1, side // _POOL) for side in band.shape)
    power = add_up(_resized(_wedges(probe, band).square_(), coarse, "area") for probe in noise)
    curvature = power * (math.prod(band.shape) / len(noise) / total)
    for share, spectrum in others:
        inside = _corner(spectrum, band.shape)[..., None, :, :] * energy
        mean = inside.sum((-2, -1), keepdim=True) / total
        curvature = curvature + mean.relu() * _resized(share, coarse, "area")[..., None, :, :]
    planes = curvature.reshape(-1, 1, *coarse)
    for _ in range(2):
        planes = avg_pool2d(pad(planes, [_BLUR // 2] * 4, "replicate"), _BLUR, 1)
    smooth = planes.view(curvature.shape).clamp(min=_LEAST_CURVATURE)
    return _resized(smooth, band.shape, "bilinear")


def _resized(images: Tensor, shape: Sequence[int], mode: str) -> Tensor:
    planes = interpolate(images.reshape(-1, 1, *images.shape[-2:]), tuple(shape), mode=mode)
    return planes.view(*images.shape[:-2], *shape)


@lru_cache(maxsize=4)
def _bands(shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> list[_Band]:
    """Return the bands, as smooth windows whose squares add up to 1."""
    with torch.inference_mode(False), torch.device("cpu"):
        down, across = torch.fft.fftfreq(shape[0])[:, None], torch.fft.rfftfreq(shape[1])
        octave, angle = -(2 * down.hypot(across)).log2(), down.atan2(across) / math.pi
        kept = [b for b in _BANDS if b[0] == 0 or max(shape) >= _FEWEST_CYCLES * 2 ** (b[0] + 1)]
        ramps = [((octave - edge + 0.5).clamp(0, 1) * math.pi / 2).sin() ** 2 for edge, _ in kept]
        below, bands = [torch.ones_like(octave), *ramps[1:], 0 * angle], []
        for n, (edge, count) in enumerate(kept):
            middle = torch.arange(count)[:, None, None] / count
            off = ((angle - middle + 0.5) % 1 - 0.5).abs() * count
            wedges = (off.clamp(max=1) * math.pi / 2).cos() ** 2 if count > 1 else 1 + 0 * off
            wedges[:, 0, 0] = 1 / count
            windows = ((below[n] - below[n + 1]) * wedges).relu().sqrt()
            rows, columns = (2 * -(-side // 2 ** max(1, math.ceil(edge))) for side in shape)
            bands.append(
                _Band((rows, columns), _corner(windows, (rows, columns)).to(device, dtype))
            )
    return bands


def spectrum_of(response: Tensor, shape: Sequence[int]) -> Tensor:
    """Return the spectrum, with a mean of 1, of a centred impulse response padded to `shape`."""
    dims = tuple(range(-len(shape), 0))
    margins = [n for dim in reversed(dims) for n in (0, shape[dim] - response.shape[dim])]
    centred = torch.nn.functional.pad(response, margins)
    centred = centred.roll([-(response.shape[dim] // 2) for dim in dims], dims)
    peak = last_axes(centred, [slice(1)] * len(shape))
    return torch.fft.rfftn(centred, dim=dims).real * torch.where(peak > 0, 1 / peak, 0)
