"""Whole views that are off: the source drifts or flickers, or something blocks the beam."""

import numpy as np

from torchct.corrections.correction import (
    Correction,
    Defect,
    roughness,
    running_median,
)

_CLEAR = 3.0  # times the noise of the estimate
_LEAST_DRIFT, _LEAST_BLOCKED = 1e-3, 0.2  # in line integral
_FEWEST_AIR = 4
_LONGEST_RUN = 7  # of blocked views


class Drift(Correction):
    """Subtracts from each view what air reads in it, if that changes from view to view.

    Air is those channels at the detector's ends that the object never reaches. Where there are
    none, only flicker from one view to the next is removed.

    Called as `y, mask = correction(y, mask)` on line integrals (..., views, channels).

    Args:
        force: whether to act on faint signs too, not only where the defect is clear.
    """

    _finding = "The source's brightness changes from view to view. Each view was corrected for it."

    def _find(self, y: np.ndarray) -> Defect | None:
        noise = np.median(roughness(y), 0)
        air = _air_channels(y, noise)
        # Use medians, which the object's edges do not move.
        used = y[:, air] if air.sum() >= _FEWEST_AIR else y - _smoothed(y)
        drift = np.median(used, 1)
        # Neighbouring cells share noise, so compare two halves to find the estimate's noise.
        first, second = (np.median(half, 1) for half in np.array_split(used, 2, axis=1))
        chance = float(np.std(first - second)) / 2
        is_clear = drift.std() > max(_CLEAR * chance, _LEAST_DRIFT)
        return Defect(drift[:, None]) if is_clear or self.force else None


def _smoothed(values: np.ndarray) -> np.ndarray:
    from scipy.signal import savgol_filter

    return savgol_filter(values, 15, 2, axis=0)


def _air_channels(y: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the end channels that track the outermost in all views and read next to nothing."""
    air = np.zeros(y.shape[1], bool)
    for side in slice(None), slice(None, None, -1):
        values, end = y[:, side][:, : y.shape[1] // 4], np.median(y[:, side][:, :3], 1)
        follows = (values - end[:, None]).std(0) < 1.6 * noise[side][: values.shape[1]]
        follows &= np.abs(np.median(values, 0) - np.median(end)) < 0.05
        count = int(np.cumprod(follows).sum())
        if count >= _FEWEST_AIR and np.median(end) <= np.percentile(np.median(y, 0), 2) + 0.05:
            air[side][:count] = True
    return air


class BlockedViews(Correction):
    """Masks views that differ from those around them far more than these do from each other.

    A view that is only dimmer as a whole is left to `Drift`.

    Called as `y, mask = correction(y, mask)` on line integrals (..., views, channels).

    Args:
        force: whether to act on faint signs too, not only where the defect is clear.
    """

    _finding = "Views that are blocked, or unlike those around them, were given weight 0."

    def _find(self, y: np.ndarray) -> Defect | None:
        width = 2 * _LONGEST_RUN + 1
        groups = np.stack([part.mean(1) for part in np.array_split(y, 16, axis=1)])
        padded = np.pad(groups, [(0, 0), (width, width)], "symmetric")
        apart = groups - running_median(padded, width)[:, width:-width]
        # Compare with how fast the object itself changes there. Measure that from view to view,
        # which shows the noise, and over many views, in case views are repeated.
        pace = np.maximum(width * _pace(padded, 1, width), _pace(padded, width, width))
        unlike = np.ptp(apart, axis=0)
        least = np.maximum((1 if self.force else 2) * pace.max(0), _LEAST_BLOCKED)
        # What only moves from one part of the detector to another is the object.
        totals = padded.mean(0)
        change = np.abs(totals - running_median(totals, width))[width:-width]
        bad = (unlike > least) & (change > unlike / 20)
        return Defect(bad=bad[:, None]) if bad.any() else None


def _pace(padded: np.ndarray, lag: int, margin: int) -> np.ndarray:
    """Return the usual change over `lag` views, around each view outside the margins."""
    changes = running_median(np.abs(padded[:, lag:] - padded[:, :-lag]), 4 * margin + 1)
    return changes[:, margin - (lag + 1) // 2 :][:, : padded.shape[1] - 2 * margin]
