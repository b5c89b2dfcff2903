"""Conversion between line integrals and photon counts."""

import torch
from torch import Tensor, nn

from torchct._checks import positive_number, real_tensor
from torchct._parameters import Setting, WithSettings, like, measurement, register
from torchct.noise.hardening import BeamHardening, following
from torchct.noise.models import ElectronicNoise, bounded_exp
from torchct.operators.crosstalk import Crosstalk


class Detector(WithSettings):
    """Converts line integrals to photon counts, and back. With z standard normal,

        counts = Poisson(B (photons * gain * exp(-f(p)))) + sigma * z

    Counts and line integrals p are (..., views, channels). With crosstalk B, the axis before those
    holds the detector's rows, if it has more than one.

    Args:
        photons: that reach a cell through air: a number, one a channel (times `bowtie`), or
            (rows, 1, channels).
        sigma: the standard deviation of the electronic noise, in photons.
        gain: of each cell, about 1; shaped like `photons`.
        crosstalk: B, if any.
        hardening: f, if any.
    """

    photons: Setting
    sigma: Setting
    gain: Setting

    def __init__(
        self,
        photons: Setting,
        sigma: Setting = 0.0,
        gain: Setting = 1.0,
        crosstalk: Crosstalk | None = None,
        hardening: BeamHardening | None = None,
    ) -> None:
        super().__init__()
        register(self, "photons", photons)
        register(self, "sigma", sigma, may_be_zero=True)
        register(self, "gain", gain)
        self.crosstalk, self.hardening = crosstalk, hardening

    def mean(self, p: Tensor) -> Tensor:
        """Return the expected counts."""
        p = measurement("p", p, finite=False)
        hardened = p if self.hardening is None else self.hardening(p)
        return self._leak(blank_counts(self, p) * bounded_exp(-hardened))

    def sample(self, p: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw random counts. Their gradient is that of their mean, plus that in sigma."""
        mean = self.mean(p)
        quanta = torch.poisson(mean.detach(), generator) + (mean - mean.detach())
        z = torch.randn(mean.shape, generator=generator, dtype=mean.dtype, device=mean.device)
        return quanta + like("sigma", self.sigma, mean, may_be_zero=True) * z

    def line_integrals(self, counts: Tensor, floor: float = 0.5) -> Tensor:
        """Return the log of the counts, corrected for any hardening f.

            p = f^-1(-ln(counts / the counts through air))

        Counts below `floor` count as that.
        """
        counts = measurement("counts", counts, finite=False)
        p = (air_counts(self, counts) / counts.clamp(min=positive_number("floor", floor))).log()
        return p if self.hardening is None else self.hardening.inverse(p)

    def noise(self) -> ElectronicNoise:
        """Return the noise model of the line integrals, ignoring crosstalk."""
        noise = ElectronicNoise(1 / (self.photons * self.gain), sigma=self.sigma)
        return noise if self.hardening is None else following(noise, self.hardening)

    def weights(self, counts: Tensor) -> Tensor:
        """Return one over the variance of the line integrals, and 0 for counts at or below 0.

            w = counts^2 / (counts + sigma^2)

        Thibault et al. (2006), equation 18, which for sigma = 0 is equation 13. Pass filtered
        counts.
        """
        counts = measurement("counts", counts, finite=False).relu()
        variance = counts + like("sigma", self.sigma, counts, may_be_zero=True) ** 2
        return counts * (counts / torch.where(variance > 0, variance, 1))

    def _leak(self, counts: Tensor) -> Tensor:
        if self.crosstalk is None:
            return counts
        return from_frames(self.crosstalk(as_frames(counts)), counts.ndim)


def blank_counts(detector: Detector, data: Tensor) -> Tensor:
    """Return the counts through air before any crosstalk. They broadcast to the data."""
    return like("photons", detector.photons, data) * like("gain", detector.gain, data)


def air_counts(detector: Detector, data: Tensor) -> Tensor:
    """Return the counts through air as the detector reads them, with crosstalk."""
    blank = blank_counts(detector, data)
    if detector.crosstalk is None:
        return blank
    one_view = data[(slice(1),) * (data.ndim - 3)][..., :1, :].shape
    return detector._leak(blank * data.new_ones(one_view))


class FlatField(nn.Module):
    """Converts raw readings to photons, (raw - dark) / (units a photon), by flats and darks.

    The units a photon are the flats' variance over their mean, each less the darks'.

    Args:
        flats: (repeats, ..., channels), through air. The axes between are the detector's rows.
        darks: likewise, with the source off; None if the readings hold no offset.
        units_per_photon: if known; needed with a single flat.
    """

    air: Tensor
    dark: Tensor
    dark_deviation: Tensor
    units_per_photon: Tensor

    def __init__(
        self, flats: Tensor, darks: Tensor | None = None, units_per_photon: float | None = None
    ) -> None:
        super().__init__()
        flats = real_tensor("flats", flats, ("repeats", "channels")).double()
        darks = torch.zeros_like(flats[:1]) if darks is None else darks.double()
        if darks.shape[1:] != flats.shape[1:]:
            raise ValueError(f"The flats are {tuple(flats.shape)}, the darks {tuple(darks.shape)}.")
        air, dark_variance = flats.mean(0) - darks.mean(0), _dark_variance(darks)
        if not (live := air > 0).any():
            raise ValueError("The flats are no brighter than the darks. Are they swapped?")
        if units_per_photon is None:
            ratios = ((_variance(flats) - dark_variance) / air)[live]
            units_per_photon = ratios.clamp(max=10 * ratios.median().item()).mean().item()
            if not units_per_photon > 0:
                raise ValueError("The flats show no noise. Give repeats, or units_per_photon.")
        units = air.new_tensor(positive_number("units_per_photon", units_per_photon))
        self.register_buffer("air", air.unsqueeze(-2))
        self.register_buffer("dark", darks.mean(0).unsqueeze(-2))
        self.register_buffer("dark_deviation", dark_variance.sqrt())
        self.register_buffer("units_per_photon", units)

    def forward(self, raw: Tensor) -> Tensor:
        """Convert raw readings (..., views, channels) to photons."""
        raw = measurement("raw", raw, finite=False)
        return (raw - self.dark.to(raw)) / self.units_per_photon.to(raw)

    def live(self) -> Tensor:
        """Return a mask (..., 1, channels), False for cells under 1% of the median in air."""
        return self.air > 0.01 * self.air[self.air > 0].median()

    def detector(self) -> Detector:
        """Return the detector behind these photons. Its `line_integrals` takes the log."""
        air = torch.where(self.live(), self.air, self.air[self.live()].median())
        return Detector(air / self.units_per_photon, self.dark_deviation / self.units_per_photon)


def philips_detector(generator: torch.Generator | None = None) -> Detector:
    """Return Forthmann et al.'s detector: 16 x 672 cells, 1.4e5 photons, 3% scatter in gain.

    Args:
        generator: for the gains, if not torch's default.
    """
    scatter = torch.randn(16, 1, 672, generator=generator, dtype=torch.float64)
    return Detector(1.4e5, gain=1 + 0.03 * scatter, crosstalk=Crosstalk())


def as_frames(counts: Tensor) -> Tensor:
    """Put the views first in (..., rows, views, channels), or in one row's (views, channels)."""
    return counts[:, None] if counts.ndim == 2 else counts.transpose(-3, -2)


def from_frames(frames: Tensor, axes: int) -> Tensor:
    return frames[:, 0] if axes == 2 else frames.transpose(-3, -2)


def _dark_variance(darks: Tensor) -> Tensor:
    """Return the cells' mean variance, without any offset that all share. Their mean may be 0."""
    offsets = darks.mean(tuple(range(1, darks.ndim)), keepdim=True)
    return (darks - offsets).var(0).mean() if len(darks) > 1 else darks.new_zeros(())


def _variance(repeats: Tensor) -> Tensor:
    """Return each cell's variance, without what all cells share, such as source flicker."""
    if len(repeats) < 2:
        return torch.zeros_like(repeats[0])
    mean = repeats.mean(0)
    cells = tuple(range(1, repeats.ndim))
    level = (repeats.sum(cells, keepdim=True) / mean.sum()).nan_to_num(1)
    return (repeats - level * mean).var(0)
