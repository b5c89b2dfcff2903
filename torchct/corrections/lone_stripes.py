"""Stripes that stand alone: bands with sharp sides, and narrow ones that come and go."""

from itertools import combinations

import numpy as np

from torchct.corrections.consistency import explained_by_motion
from torchct.corrections.mirror import mirrored_envelope
from torchct.noise.filters import median, running_median

_LEAST = 2e-3  # in line integral
_OUTLYING = 6.0  # times the usual step from cell to cell, which is four deviations
_STEADY = 3.0  # times a step's usual change from one block of views to another
_WIDEST, _NARROW = 8, 3  # A band may span the detector over the first; the second is in cells.
_LASTING = 0.75  # of a step, which a band keeps over the next few cells
_SHORTEST = 5  # blocks of views
_ALONE = 4.0  # times what the channels around it show


def bands(profiles: np.ndarray, axis: float) -> np.ndarray:
    """Return the offset of channels that lie between two steps, which stay put and have no mirror.

    `profiles` are the means of blocks of views.
    """
    slopes = np.diff(profiles, prepend=profiles[:, :1])
    by_block = slopes - running_median(slopes, 9)
    size = np.abs(steps := median(by_block))
    usual = np.maximum(running_median(size, 21), median(size))
    is_step = size > np.maximum(_OUTLYING * usual, _LEAST)
    is_step &= size > _STEADY * median(np.abs(by_block - steps))
    if not is_step.any():
        return np.zeros(len(steps))
    # A step lies between two channels. On a part of a turn, an edge's mirror image may wander.
    is_step &= size > 2 * mirrored_envelope(median(np.abs(by_block)), axis + 0.5, 2)
    faint = np.where(size > _OUTLYING / 2 * usual, steps, 0)
    return _between(steps * is_step, faint, steps.cumsum())


def _between(clear: np.ndarray, faint: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Pair each clear step with the nearest that undoes it, and return what lies between them."""
    sides = np.cumsum(np.diff(np.sign(faint), prepend=0) != 0) * (faint != 0)
    steps = [np.flatnonzero(sides == n) for n in np.unique(sides[faint != 0])]
    heights, offsets = [faint[step].sum() for step in steps], np.zeros(len(faint))

    def lasts(n: int, width: int) -> bool:
        """Among many stripes, a step is often undone at once by smaller ones."""
        first, last, reach = steps[n][0], steps[n][-1], min(width, _NARROW)
        before, after = levels[max(first - reach, 0) : max(first, 1)], levels[last : last + reach]
        return bool((np.median(after) - np.median(before)) / heights[n] > _LASTING)

    pairs = [
        (steps[b][0] - steps[a][-1], a, b)
        for a, b in combinations(range(len(steps)), 2)
        if steps[b][0] - steps[a][-1] <= len(faint) // _WIDEST
        and abs(heights[a] + heights[b]) < abs(heights[a] - heights[b]) / 4
        and (clear[steps[a]].any() or clear[steps[b]].any())
    ]
    taken = set[int]()
    for width, a, b in sorted(pairs):
        if not taken & {a, b} and lasts(a, width) and lasts(b, width):
            taken |= {a, b}
            for n, height in (a, heights[a] - heights[b]), (b, heights[b] - heights[a]):
                offsets[steps[n]] = faint[steps[n]] / heights[n] * height / 2
    offsets = offsets.cumsum()
    return np.where(np.abs(offsets) > _LEAST / 10, offsets, 0)


def passing_stripes(
    y: np.ndarray, profiles: np.ndarray, axis: float, speed: float
) -> np.ndarray | None:
    """Return the offsets (views, channels) of narrow stripes that last for a part of the scan.

    A thin part of the object lingers too, but it comes from the channels beside, and goes back.
    """
    ridges = _ridges(profiles)
    lasting = np.abs(running_median(np.ascontiguousarray(ridges.T), 2 * _SHORTEST - 1)).max(1)
    activity = np.abs(ridges).mean(0)
    around = running_median(activity, 4 * _NARROW + 1)
    around = np.maximum(around, mirrored_envelope(activity, axis, 1) / 2)
    cells = np.flatnonzero((activity > _ALONE * around) & (lasting > np.maximum(activity, _LEAST)))
    if not len(cells):
        return None
    shift, places = np.zeros_like(y), np.arange(y.shape[1])
    sound = np.setdiff1d(places, cells)
    after = np.searchsorted(sound, cells).clip(1, len(sound) - 1)
    low, high = sound[after - 1], sound[after]
    apart = y[:, cells] - y[:, low] - (y[:, high] - y[:, low]) * ((cells - low) / (high - low))
    width = 2 * (len(y) // 12) + 1
    shift[:, cells] = running_median(np.ascontiguousarray(apart.T), width).T
    suspects = np.broadcast_to(np.isin(places, cells), y.shape)
    shift[explained_by_motion(y, shift, suspects, speed)] = 0
    return shift if shift.any() else None


def _ridges(profiles: np.ndarray) -> np.ndarray:
    """Remove each profile's slope first, or a median would take part of a ridge for slope."""
    level = profiles - running_median(np.diff(profiles, prepend=profiles[:, :1]), 9).cumsum(1)
    return level - running_median(level, 2 * _NARROW + 1)
