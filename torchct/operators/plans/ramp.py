"""The windowed ramp filter of FBP."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchct._checks import one_of, positive_number
from torchct._derivatives import are_plain_arrays
from torchct.geometry.scans import FanBeam, Scan
from torchct.operators.backends.cpu_filter import convolved

# Each takes the frequency as a fraction of the cutoff.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": lambda f: torch.sinc(f / 2),
    "cosine": lambda f: torch.cos(math.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * torch.cos(math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * torch.cos(math.pi * f),
    "blackman": lambda f: 0.42 + 0.5 * torch.cos(math.pi * f) + 0.08 * torch.cos(math.tau * f),
}


def checked_filter(window: str, cutoff: float) -> tuple[str, float]:
    one_of("window", window, WINDOWS)
    if positive_number("cutoff", cutoff) > 1:
        raise ValueError(f"cutoff is a fraction of Nyquist, at most 1, not {cutoff}.")
    return window, float(cutoff)


def ramp_response(scan: Scan, channels: int, window: str, cutoff: float) -> Tensor:
    """Return the real spectrum that filters rows of `channels` samples without wrapping round.

    The ramp is sampled in space, not in frequency, which would lose the image's mean.
    """
    size = 1 << (2 * channels - 1).bit_length()
    lag = torch.fft.fftfreq(size, 1 / size, dtype=torch.float64, device="cpu").abs()
    kernel = torch.where(lag % 2 == 1, -((math.pi * lag) ** -2), 0.25 * (lag == 0))

    frequency = torch.fft.rfftfreq(size, 0.5 * cutoff, dtype=torch.float64, device="cpu")
    taper = WINDOWS[window](frequency) * (frequency <= 1 + 1e-12)
    kernel = torch.fft.irfft(torch.fft.rfft(kernel) * taper, size)

    step = scan.channel_pitch
    if isinstance(scan, FanBeam):
        step = step / scan.source_to_detector
        if scan.detector == "arc":
            kernel = torch.where(lag < channels, kernel / torch.sinc(lag * step / math.pi) ** 2, 0)
    # Longer lags meet no sample, so a shorter transform gives the same.
    short = 2 * channels + -2 * channels % max(2, size // 16)
    kernel = torch.cat([kernel[: short // 2], kernel[size - short // 2 :]])
    return torch.fft.rfft(kernel).real / step


def filter_rows(rows: Tensor, response: Tensor) -> Tensor:
    """Convolve along the last axis. The kernel is even, so this is its own adjoint."""
    if rows.numel() and are_plain_arrays(rows, response):
        return convolved(rows, response)
    size = 2 * (response.shape[-1] - 1)
    spectrum = torch.fft.rfft(rows, size)
    spectrum = spectrum * response if response.requires_grad else spectrum.mul_(response)
    return torch.fft.irfft(spectrum, size)[..., : rows.shape[-1]]
