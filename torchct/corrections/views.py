"""Whole views that are off: the source drifts or flickers, or something blocks the beam."""

from functools import cache

import numpy as np

from torchct.corrections.correction import Correction
from torchct.corrections.sinogram import Defect, Sinogram
from torchct.noise.filters import filtered, median, padded, percentile, running_median

_CLEAR = 3.0  # times the noise of the estimate
_LEAST_DRIFT, _LEAST_BLOCKED = 1e-3, 0.2  # in line integral
_LEAST_LEVEL = 0.02  # likewise
_FLAT = 0.02  # of air's level, by which it may rise inwards over a quarter of the detector
_FEWEST_AIR, _VIEWS_TRIED = 4, 128
_LONGEST_RUN = 7  # of blocked views
_GROUPS = 16  # of channels
_SMOOTHED = 7  # views either side

DRIFT_FOUND = (
    "The source's brightness is off, or changes from view to view. That was corrected: {}."
)


class Drift(Correction):
    """Subtracts from each view what air reads in it, if that changes or is clearly not 0.

    Air is those channels at the detector's ends that the object never reaches. Where there are
    none, only flicker from one view to the next is removed.

    Called as `y, mask = correction(y, mask)` on line integrals (..., views, channels).

    Args:
        force: whether to act on faint signs too, not only where the defect is clear.
    """

    _finding, _thing = DRIFT_FOUND, "view"

    def _find(self, sinogram: Sinogram) -> Defect | None:
        y, air = sinogram.y, _air_channels(sinogram)
        # Use medians, which the object's edges do not move.
        used = y.compress(air, 1) if air.sum() >= _FEWEST_AIR else y - _smoothed(y)
        drift = percentile(used.T, 50)
        # Neighbouring cells share noise, so compare two halves to find the estimate's noise.
        first, second = (percentile(half, 50) for half in np.array_split(used.T, 2))
        chance = float(np.std(first - second)) / 2
        is_clear = drift.std() > max(_CLEAR * chance, _LEAST_DRIFT)
        if is_clear or self.force:
            return Defect(drift[:, None])
        return Defect(level) if (level := _level(y, air)) else None


def level_of_air(sinogram: Sinogram) -> float:
    """Return what air reads, if that is clearly not 0; or else 0."""
    return _level(sinogram.y, _air_channels(sinogram))


def _level(y: np.ndarray, air: np.ndarray) -> float:
    """No object is brighter than air, and one that fills the field is not flat at both ends."""
    if air.sum() < _FEWEST_AIR:
        return 0.0
    profile = median(y.compress(air, 1))
    level, half = float(median(profile)), len(air) // 2
    if level < -_LEAST_LEVEL:
        return level
    left = np.count_nonzero(air[:half])
    sides = profile[:left], profile[left:][::-1]
    if level < _LEAST_LEVEL or min(map(len, sides)) < _FEWEST_AIR:
        return 0.0
    rises = [np.subtract(*map(np.median, np.array_split(side, 2)[::-1])) for side in sides]
    width = sum(map(len, sides)) / len(air)
    return level if np.mean(rises) < _FLAT * level * width else 0.0


def _smoothed(y: np.ndarray) -> np.ndarray:
    """Fit a parabola to the views around each, which is Savitzky and Golay's filter."""
    fit, count = _parabola_fit(), 2 * _SMOOTHED + 1
    smooth = filtered(y, fit[_SMOOTHED], 0)
    smooth[:_SMOOTHED], smooth[-_SMOOTHED:] = (
        fit[:_SMOOTHED] @ y[:count],
        fit[-_SMOOTHED:] @ y[-count:],
    )
    return smooth


@cache
def _parabola_fit() -> np.ndarray:
    powers = np.vander(np.arange(-_SMOOTHED, _SMOOTHED + 1.0), 3)
    return powers @ np.linalg.pinv(powers)


def _air_channels(sinogram: Sinogram) -> np.ndarray:
    """Return the end channels that track the outermost in all views and read next to nothing."""
    some = slice(None, None, -(-len(sinogram.y) // _VIEWS_TRIED))
    y, profile = sinogram.y, median(sinogram.y[some])
    air, quarter, faintest = np.zeros(y.shape[1], bool), y.shape[1] // 4, percentile(profile, 2)
    for side in slice(None), slice(None, None, -1):
        level = median(end := median(y[:, side][:, :3].T))
        if level > faintest + 0.05:
            continue
        count = int(np.cumprod(np.abs(profile[side][:quarter] - level) < 0.05).sum())
        if count < _FEWEST_AIR:
            continue
        noise = median(sinogram.roughness[some, side][:, :count])
        follows = (y[:, side][:, :count] - end[:, None]).std(0) < 1.6 * noise
        if (count := int(np.cumprod(follows).sum())) >= _FEWEST_AIR:
            air[side][:count] = True
    return air


class BlockedViews(Correction):
    """Masks views that differ from those around them far more than these do from each other.

    A view that is only dimmer as a whole is left to `Drift`.

    Called as `y, mask = correction(y, mask)` on line integrals (..., views, channels).

    Args:
        force: whether to act on faint signs too, not only where the defect is clear.
    """

    _finding = "Views that are blocked, or unlike those around them, were given weight 0: {}."
    _thing, _is_vetted = "view", True

    def _find(self, sinogram: Sinogram) -> Defect | None:
        from scipy.ndimage import find_objects, label

        y, width = sinogram.y, 2 * _LONGEST_RUN + 1
        sizes = (y.shape[1] + np.arange(_GROUPS)[::-1]) // _GROUPS
        groups = (np.add.reduceat(y, sizes.cumsum() - sizes, 1) / sizes.astype(y.dtype)).T
        wide = padded(groups, width, "symmetric")
        unlike = np.ptp(apart := groups - running_median(wide, width)[:, width:-width], axis=0)
        if not (bad := unlike > _LEAST_BLOCKED).any():
            return None
        # Compare with how fast the object itself changes there. Measure that from view to view,
        # which shows the noise, and over many views, in case views are repeated.
        pace = np.maximum(width * _pace(wide, 1, width), _pace(wide, width, width))
        bad &= unlike > (1 if self.force else 2) * pace.max(0)
        # What only moves from one part of the detector to another is the object.
        totals, way = wide.mean(0), np.sign(apart.max(0) + apart.min(0))
        bad &= way * (totals - running_median(totals, width))[width:-width] > unlike / 20
        # A block comes suddenly. The shadow of a foil narrows over the views before and after.
        runs, _ = label(bad)
        for (run,) in find_objects(runs):
            beside = unlike.take([run.start - 1, run.stop], mode="clip")
            bad[run] = beside.min() < unlike[run].max() / 3
        return Defect(bad=bad[:, None]) if bad.any() else None


def _pace(wide: np.ndarray, lag: int, margin: int) -> np.ndarray:
    """Return the usual change over `lag` views, around each view outside the margins."""
    changes = running_median(np.abs(wide[:, lag:] - wide[:, :-lag]), 4 * margin + 1)
    return changes[:, margin - (lag + 1) // 2 :][:, : wide.shape[1] - 2 * margin]
