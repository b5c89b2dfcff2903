"""The texture of noise."""

import torch
from torch import Tensor

from torchct._checks import positive_number, real_tensor


def noise_power_spectrum(patches: Tensor, spacing: float, detrend: bool = False) -> Tensor:
    """The noise power spectrum (rows, columns), in (the image's unit * mm)^2.

        spacing^2 / (rows columns) * mean |DFT(patch - background)|^2

    Frequency 0 is in the middle. The integral over frequency is the noise's variance. Both allow
    for the noise that goes with the background.

    Args:
        patches: (patches, rows, columns).
        spacing: the pixels' size in mm.
        detrend: True takes a quadratic surface from each patch, as AAPM TG-233 does, so they may be
            any uniform regions of one image. False takes their mean, for repeats of one place.
    """
    patches = real_tensor("patches", patches)
    if patches.ndim != 3 or len(patches) < 2 - detrend or (detrend and min(patches.shape[1:]) < 8):
        least = "8 or more pixels a side" if detrend else "2 or more patches"
        raise ValueError(f"Give (patches, rows, columns) with {least}, not {tuple(patches.shape)}.")
    if detrend:
        power = _detrended_power(patches)
    else:
        power = _power(patches - patches.mean(0)).sum(0) / (len(patches) - 1)
    return torch.fft.fftshift(power) * positive_number("spacing", spacing) ** 2


def _detrended_power(patches: Tensor) -> Tensor:
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in patches.shape[1:]), indexing="ij")
    surfaces = torch.stack([x**0, x, y, x * x, x * y, y * y]).flatten(1).double()
    basis = torch.linalg.qr(surfaces.T).Q.T.to(patches)
    flat = (patches - patches.mean((1, 2), keepdim=True)).flatten(1)
    power = _power((flat - flat @ basis.T @ basis).view_as(patches)).mean(0)
    # The fit takes a known share of the lowest frequencies, and all of 0, which is filled in.
    power = power / (1 - _power(basis[1:].view(-1, *x.shape)).sum(0))
    power[0, 0] = (power[0, 1] + power[1, 0]) / 2
    return power


def _power(patches: Tensor) -> Tensor:
    return torch.fft.fft2(patches, norm="ortho").abs().square()


def radial_average(spectrum: Tensor, spacing: float) -> tuple[Tensor, Tensor]:
    """A spectrum's mean on rings about its middle.

    Args:
        spectrum: (rows, columns), as `noise_power_spectrum` gives it.
        spacing: the pixels' size in mm.

    Returns:
        The rings' frequencies in cycles/mm, from 0 to Nyquist, and the mean on each.
    """
    down, right = (torch.fft.fftshift(torch.fft.fftfreq(n)) for n in spectrum.shape)
    size = min(spectrum.shape)
    rings = (torch.hypot(down[:, None], right) * size).round().long().flatten().to(spectrum.device)
    means = spectrum.new_zeros(size).index_add(0, rings, spectrum.flatten()) / rings.bincount(
        minlength=size
    ).clamp(min=1)
    return torch.arange(size // 2 + 1) / (size * spacing), means[: size // 2 + 1]


def streak_strength(error: Tensor, mask: Tensor | None = None, size: int = 32) -> Tensor:
    """The RMS of the one-directional part of each error image, (...), in its units.

    In a patch with the power spectrum P, that part has the variance

        |sum P exp(2 i direction)|

    Parallel streaks score their own RMS; isotropic noise scores about a quarter of its own, by
    chance.

    Args:
        error: (..., rows, columns).
        mask: (rows, columns). Only patches that lie wholly where it is True count.
        size: a patch's side, in pixels.
    """
    error = real_tensor("error", error, ("rows", "columns"))
    mask = torch.ones(error.shape[-2:], dtype=torch.bool) if mask is None else mask

    def patches(x: Tensor) -> Tensor:
        return x.unfold(-2, size, size // 2).unfold(-2, size, size // 2)

    if min(error.shape[-2:]) < size or not (inside := patches(mask).flatten(-2).all(-1)).any():
        raise ValueError(f"No patch of {size} pixels fits in the region. Pass a smaller size.")
    tiles = patches(error)[..., inside.to(error.device), :, :]
    taper = torch.hann_window(size, dtype=error.dtype, device=error.device)
    window = torch.outer(taper, taper) / taper.square().mean()
    centred = (tiles - tiles.mean((-2, -1), keepdim=True)) * window
    power = torch.fft.fft2(centred, norm="forward").abs().square()
    frequency = torch.fft.fftfreq(size, dtype=error.dtype, device=error.device)
    doubled = torch.complex(*torch.meshgrid(frequency, frequency, indexing="ij")).sgn().square()
    return (power * doubled).sum((-2, -1)).abs().mean(-1).sqrt()
