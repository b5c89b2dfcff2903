"""The rays through metal."""

from contextlib import suppress

import numpy as np
import torch

from torchct.corrections.correction import Correction
from torchct.corrections.sinogram import Defect, Sinogram
from torchct.noise.estimation import estimate_noise
from torchct.noise.filters import running_maximum, running_mean, running_minimum

_WIDEST = 4  # a trace is narrower than the detector over this
_DENSE = 1.5  # the line integral by which it stands above its surroundings; bone adds about 0.5
_MOST = 1 / 3  # of the object's rays; a wider trace is the object itself, not a part of it
_FEWEST_VIEWS = 0.25  # the share of views that must show a trace; noise stands out in fewer
_AIR = 0.05  # of the largest line integral beside the metal
_FEWEST_PHOTONS = 3
_LEAST_PEAK, _STEEP = 1.2, 5.0  # The second is its height over its width, over the attenuation.


class StarvedRays(Correction):
    """Masks the rays behind metal that weigh as little as three photons or fewer.

    The log of such a count is clipped, so it reads too little; but an interpolated value would
    read less still, so y stays. The weights come from the slice's own noise.

    Called as `y, mask = correction(y, mask)` on line integrals (..., views, channels).

    Args:
        force: whether to mask all such rays, behind metal or not.
    """

    _finding = "Rays behind metal or bone hold next to no photons, and were given weight 0: {}."
    _thing = "reading"
    _fills = False

    def _find(self, sinogram: Sinogram) -> Defect | None:
        y = sinogram.y
        suspect = np.ones_like(y, bool) if self.force else metal_trace(y)
        if suspect.any():
            with suppress(ValueError):  # no noise shows, so no ray is starved
                data = torch.from_numpy(y)
                weights = estimate_noise(data).weights(data, False).numpy()
                if (bad := suspect & (weights < _FEWEST_PHOTONS)).any() and not bad.all():
                    return Defect(bad=bad)
        return None


def metal_traces(y: torch.Tensor) -> torch.Tensor:
    """Return the `metal_trace` of each slice of (slices, views, channels), on the CPU."""
    return torch.from_numpy(np.stack([metal_trace(plane) for plane in y.detach().cpu().numpy()]))


def metal_trace(y: np.ndarray) -> np.ndarray:
    """Return which samples of a slice (views, channels) lie behind a dense part of the object."""
    smooth, beside = _with_surroundings(y)
    if (dense := smooth - beside > _DENSE).any(1).mean() < _FEWEST_VIEWS:
        return np.zeros_like(dense)
    if dense.sum() > _MOST * (smooth > _AIR * max(beside.max(), _DENSE)).sum():
        return np.zeros_like(dense)
    return running_maximum(dense.astype(y.dtype), 5) > 0


def behind_dense_parts(y: torch.Tensor) -> torch.Tensor:
    """Return which samples of (..., channels) stand out as metal's do, judging each view alone."""
    smooth, beside = _with_surroundings(y.flatten(0, -2).numpy())
    dense = (smooth - beside > _DENSE).astype(smooth.dtype)
    return torch.from_numpy(running_maximum(dense, 5) > 0).view(y.shape)


def share_showing_metal(y: torch.Tensor) -> float:
    """Return the share of the views of (rows, views, channels) that show a part as dense as metal.

    Bones in a row add as much to a ray as metal does, but they are far wider.
    """
    smooth, beside = _with_surroundings(y.flatten(0, -2).numpy())
    shown = np.zeros(len(smooth), bool)
    if (suspect := (smooth - beside > _DENSE).any(1)).any():
        widths = (beside > _AIR * beside.max(1, keepdims=True)).sum(1).clip(1)
        level = np.median((beside.sum(1) / (np.pi / 4 * widths**2))[suspect])  # for each channel
        smooth, width = smooth[suspect], y.shape[-1] // _WIDEST
        while width > 2:
            excess = smooth - running_maximum(running_minimum(smooth, width | 1), width | 1)
            shown[suspect] |= excess.max(1) > max(_STEEP * level * width, _LEAST_PEAK)
            width //= 2
    return float(shown.reshape(y.shape[:2]).any(0).mean())


def _with_surroundings(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the views smoothed, and the same without their narrow peaks."""
    width = y.shape[1] // _WIDEST | 1
    beside = running_maximum(running_minimum(running_mean(y, channels=9), width), width)
    return running_mean(y, channels=3), beside
