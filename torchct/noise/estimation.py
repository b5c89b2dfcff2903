"""The noise model, read from a single scan."""

import math

import numpy as np
import torch
from torch import Tensor

from torchct._checks import positive_number
from torchct._parameters import measurement
from torchct.noise.filters import median
from torchct.noise.models import ExponentialNoise, local_mean

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6744897501960817
_CHANNEL_GROUPS, _LEVELS = 24, 4
# Channels see air if their views vary by no more than this multiple of their noise.
_STILL = 1.5
_STARVED_VARIANCE = 0.25  # four photons
_LEAST_F = 1e-9  # what shows less is rounding, and its weights would overflow
_CLEAR_BLUR = 1.07  # a smaller ratio of deviations may be chance


class NoNoise(ValueError):
    """The data are exact, as far as they show."""


def estimate_noise(y: Tensor, eta: float = 1.0, mask: Tensor | None = None) -> ExponentialNoise:
    """Fit an `ExponentialNoise`, with an f for each channel, to a single scan.

        variance = f exp(p / eta)

    ln f is a parabola across the channels, as behind a bowtie filter. The noise is taken from
    medians of high differences, which hardly see the object.

    Args:
        y: line integrals (..., views, channels), with the views in order.
        eta: is taken as given.
        mask: False for samples to leave out.
    """
    y = measurement("The sinogram", y).detach().cpu()
    if min(y.shape[-2:]) < 8:
        raise ValueError(f"{tuple(y.shape)} samples cannot show their noise. State noise.f.")
    level = local_mean(y, wrap=False)[..., 2:-2, 1:-1].flatten(0, -2) / positive_number("eta", eta)
    usable = y if mask is None else torch.where(mask.cpu(), y, torch.nan)
    along_views = usable.diff(4, -2).flatten(0, -2) / 70**0.5
    along_both = along_views.diff(2, -1) / 6**0.5
    scaled = (along_both.abs() * (-level / 2).exp()).numpy() / _MEDIAN_OF_ABSOLUTE_NORMAL

    scaled = _without_starved(scaled, level.numpy())

    place = np.linspace(-1, 1, y.shape[-1])
    cells, groups = [], min(_CHANNEL_GROUPS, scaled.shape[1] // 2)
    for group in np.array_split(np.arange(scaled.shape[1]), groups):
        channels = slice(group[0], group[-1] + 1)
        values, depths = scaled[:, channels].ravel(), level.numpy()[:, channels].ravel()
        if not (kept := np.isfinite(values)).all():
            values, depths = values[kept], depths[kept]
        for part in np.array_split(values[depths.argsort()], _LEVELS):
            if len(part) and (deviation := median(part)) > 0:
                cells.append((place[1:-1][channels].mean(), 2 * np.log(deviation)))
    if len(cells) < groups * _LEVELS / 2:
        raise NoNoise(
            "The sinogram shows no noise, so its level cannot be found. State it: noise.f is one"
            " over the photons a ray."
        )
    f = torch.from_numpy(np.exp(np.polyval(_robust_parabola(*np.array(cells).T), place))).clamp(
        min=_LEAST_F
    )
    return ExponentialNoise(f * _blur_correction(y, along_views[:, 1:-1], along_both), eta)


def estimate_count_noise(readings: Tensor, usable: Tensor | None) -> tuple[float, float]:
    """Return the gain g and the deviation sigma in variance = g * reading + sigma^2.

    The readings are less their darks. Neighbouring views differ by little but noise.
    """
    from scipy.optimize import nnls

    values = (readings if usable is None else readings.where(usable, torch.nan)).cpu().double()
    if values.shape[-2] < 8:
        raise NoNoise("Too few views show their noise.")
    levels = values.unfold(-2, 5, 1).mean(-1).flatten().numpy()
    steps = values.diff(4, -2).abs().flatten().numpy() / (70**0.5 * _MEDIAN_OF_ABSOLUTE_NORMAL)
    order = np.argsort(levels)[: np.isfinite(levels).sum()]
    groups = np.array_split(order, min(_CHANNEL_GROUPS, max(len(order), 1)))
    cells = [(max(levels[g].mean(), 0), median(steps[g]) ** 2) for g in groups if len(g)]
    if len(cells := [cell for cell in cells if cell[1] > 0]) < _CHANNEL_GROUPS / 2:
        raise NoNoise("The counts show no noise.")
    means, variances = np.array(cells).T
    rows, weights = np.stack([means, np.ones_like(means)], 1) / variances[:, None], 1.0
    for _ in range(10):  # Detail can only add to the noise, so groups above the line count less.
        line = nnls(rows * np.reshape(weights, (-1, 1)), weights * np.ones_like(means))[0]
        weights = 1 / np.hypot(1, np.maximum(-np.log(rows @ line + 1e-30), 0) / 0.2)
    return max(line[0], 1e-3 * line[1] / means.max()), math.sqrt(line[1])


def _without_starved(scaled: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Set starved rays to NaN: their log is clipped, so they seem far quieter than modelled."""
    known = scaled[np.isfinite(scaled) & (scaled > 0)]
    if not known.size:
        return scaled
    starved = level + 2 * np.log(median(known[::7])) > math.log(_STARVED_VARIANCE)
    return np.where(starved, np.nan, scaled) if starved.mean() < 0.5 else scaled


def _robust_parabola(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Fit a parabola that discounts points above it, since detail can only add to the noise."""
    weights = np.ones_like(x)
    for _ in range(20):
        parabola = np.polyfit(x, y, 2, w=weights)
        weights = 1 / np.hypot(1, np.maximum(y - np.polyval(parabola, x), 0) / 0.2)
    return parabola


def _blur_correction(y: Tensor, along_views: Tensor, along_both: Tensor) -> float:
    """Return the factor by which detector blur hides variance across channels, as air shows."""
    deviation = along_views.square().mean(0).sqrt()
    air = y.flatten(0, -2)[:, 1:-1].std(0) < _STILL * deviation
    if air.sum() < 4:
        return 1.0
    ratio = along_views[:, air].abs().nanmedian() / along_both[:, air].abs().nanmedian()
    return ratio.item() ** 2 if _CLEAR_BLUR < ratio < math.inf else 1.0
