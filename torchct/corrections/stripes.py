"""Cells whose gain is not that of the flats: stripes in the sinogram, and rings in the image."""

import numpy as np

from torchct._checks import finite_number
from torchct.corrections.correction import Correction, Defect, Sinogram, deviation
from torchct.noise.filters import median, padded, running_maximum, running_mean, running_median

_BLOCKS = 8  # of views; what differs between them is not a stripe
_CLEAR = 2.0  # times what noise and the object put into the mean of all views
_OUTLYING = 2.5  # times the usual bend, which is about four deviations of an offset
_LEAST = 1e-3  # in line integral
_SMOOTH = 0.1  # the least that the trend may bend, as a share of the offsets
_FEWEST_CHANNELS = 64  # in which many small offsets can be told from the object
_ROUNDS = 12


class Stripes(Correction):
    """Subtracts from each channel the offset that it has in all views.

    What the views share is split into a smooth profile, which may have edges, and independent
    offsets. A ring about the axis in the object stays: unlike a stripe, it shows on both sides.

    Called as `y, mask = correction(y, mask)` on line integrals (..., views, channels).

    Args:
        offset: the scan's, in channels.
        force: whether to act on faint signs too, not only where the defect is clear.
    """

    _finding = "Some cells read too high or too low in all views. Their stripes were subtracted."

    def __init__(self, offset: float = 0.0, force: bool = False) -> None:
        super().__init__(force)
        self.offset = finite_number("offset", offset)

    def _find(self, sinogram: Sinogram) -> Defect | None:
        blocks = np.array_split(sinogram.y, _BLOCKS)
        profiles = np.array([block.sum(0, np.float64) / len(block) for block in blocks])
        bends = np.diff(profiles, 2)
        chance = deviation(bends - bends.mean(0)) / np.sqrt(_BLOCKS - 1)
        spread = deviation(bends.mean(0))
        lone = self._lone(profiles, usual := median(bends), spread)
        # Integrate the median bends, which a feature that lingers in a few blocks does not move.
        rest = np.concatenate([[0, 0], usual]).cumsum().cumsum() - lone
        # Independent offsets make neighbouring bends alternate; an object's do not.
        is_clear = spread > _CLEAR * chance and deviation(np.diff(rest, 3)) > 1.5 * spread > 1e-4
        if not ((is_clear and len(rest) >= _FEWEST_CHANNELS) or (self.force and spread > 0)):
            return Defect(lone) if lone.any() else None
        return Defect(lone + _offsets(rest, spread / np.sqrt(6)))

    def _lone(self, profiles: np.ndarray, bends: np.ndarray, spread: float) -> np.ndarray:
        """Return the offsets of one or two cells that stand out and have no mirror image."""
        # Remove each profile's slope, or a median would take part of an offset for slope.
        slopes = running_median(np.diff(profiles, prepend=profiles[:, :1]), 9)
        level = profiles - slopes.cumsum(1)
        by_block = level - running_median(level, 5)
        apart, count = median(by_block), profiles.shape[1]
        bends = np.abs(padded(bends, 1, "edge"))
        usual = np.maximum(running_median(bends, 15), spread / np.sqrt(6))
        stands_out = np.abs(apart) > np.maximum(_OUTLYING * usual, _LEAST)
        stands_out &= np.abs(apart) > 3 * median(np.abs(by_block - apart))
        if not stands_out.any():
            return np.zeros(count)

        wide = padded(level, 2, "edge")
        step = np.abs(median(wide[:, 4:] - wide[:, :-4]))
        mirror = count - 1 - 2 * self.offset - np.arange(count)
        across = np.interp(mirror, np.arange(count), running_maximum(bends, 5), left=0, right=0)
        is_object = (step > np.abs(apart) / 2 + 2 * usual) | (across > bends / 3 + 2 * usual)
        return np.where(stands_out & ~is_object, apart, 0)


def _offsets(profile: np.ndarray, size: float) -> np.ndarray:
    """Subtract a trend that is smooth but for a few bends, fitted by reweighted least squares."""
    from scipy.linalg import solveh_banded
    from scipy.ndimage import gaussian_filter1d

    trend = gaussian_filter1d(profile, 1.5, mode="nearest")
    for _ in range(_ROUNDS):
        weights = size**2 / (running_mean(np.diff(trend, 2) ** 2, 3) + (_SMOOTH * size) ** 2)
        # These are the diagonals of 1 + D' W D, from the middle down, where D takes the bends.
        bands = np.array(
            [np.convolve(weights, taps) for taps in ((1, 4, 1), (-2, -2, 0), (1, 0, 0))]
        )
        bands[0] += 1
        trend = solveh_banded(bands, profile, lower=True)
    return profile - trend
