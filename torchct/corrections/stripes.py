"""Cells whose gain is not that of the flats: stripes in the sinogram, and rings in the image."""

import numpy as np

from torchct._checks import finite_number
from torchct.corrections.correction import Correction, Defect, deviation, running_median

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

    def _find(self, y: np.ndarray) -> Defect | None:
        profiles = np.stack([block.mean(0, np.float64) for block in np.array_split(y, _BLOCKS)])
        bends = np.diff(profiles, 2)
        chance = deviation(bends - bends.mean(0)) / np.sqrt(_BLOCKS - 1)
        spread = deviation(bends.mean(0))
        lone = self._lone(profiles, spread)
        # Integrate the median bends, which a feature that lingers in a few blocks does not move.
        rest = np.r_[0, 0, np.median(bends, 0)].cumsum().cumsum() - lone
        # Independent offsets make neighbouring bends alternate; an object's do not.
        is_clear = spread > _CLEAR * chance and deviation(np.diff(rest, 3)) > 1.5 * spread > 1e-4
        if not ((is_clear and len(rest) >= _FEWEST_CHANNELS) or (self.force and spread > 0)):
            return Defect(lone) if lone.any() else None
        return Defect(lone + _offsets(rest, spread / np.sqrt(6)))

    def _lone(self, profiles: np.ndarray, spread: float) -> np.ndarray:
        """Return the offsets of one or two cells that stand out and have no mirror image."""
        from scipy.ndimage import maximum_filter1d

        # Remove each profile's slope, or a median would take part of an offset for slope.
        slopes = running_median(np.diff(profiles, prepend=profiles[:, :1]), 9)
        level = profiles - slopes.cumsum(1)
        by_block = level - running_median(level, 5)
        apart, count = np.median(by_block, 0), profiles.shape[1]
        bends = np.abs(np.pad(np.median(np.diff(profiles, 2), 0), 1, "edge"))
        usual = np.maximum(running_median(bends, 15), spread / np.sqrt(6))
        stands_out = np.abs(apart) > np.maximum(_OUTLYING * usual, _LEAST)
        stands_out &= np.abs(apart) > 3 * np.median(np.abs(by_block - apart), 0)

        wide = np.pad(level, [(0, 0), (2, 2)], "edge")
        step = np.abs(np.median(wide[:, 4:] - wide[:, :-4], 0))
        mirror = count - 1 - 2 * self.offset - np.arange(count)
        across = np.interp(mirror, np.arange(count), maximum_filter1d(bends, 5), left=0, right=0)
        is_object = (step > np.abs(apart) / 2 + 2 * usual) | (across > bends / 3 + 2 * usual)
        return np.where(stands_out & ~is_object, apart, 0)


def _offsets(profile: np.ndarray, size: float) -> np.ndarray:
    """Subtract a trend that is smooth but for a few bends, fitted by reweighted least squares."""
    from scipy import sparse
    from scipy.ndimage import gaussian_filter1d, uniform_filter1d
    from scipy.sparse.linalg import spsolve

    count = len(profile)
    bend = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (count - 2, count))
    trend = gaussian_filter1d(profile, 1.5, mode="nearest")
    for _ in range(_ROUNDS):
        variance = uniform_filter1d((bend @ trend) ** 2, 3) + (_SMOOTH * size) ** 2
        system = sparse.eye(count) + bend.T @ sparse.diags(size**2 / variance) @ bend
        trend = spsolve(system.tocsc(), profile)
    return profile - trend
