"""Stripes that stand alone: bands with sharp sides, and narrow ones that come and go."""

from typing import NamedTuple

import numpy as np

from torchct.corrections.consistency import explained_by_motion
from torchct.corrections.mirror import mirrored_envelope
from torchct.corrections.sinogram import deviation
from torchct.noise.filters import median, running_maximum, running_median

_LEAST = 2e-3  # in line integral
_OUTLYING = 6.0  # times the usual step from cell to cell, which is four deviations
_STEADY = 3.0  # times a step's usual change from one block of views to another
_WIDEST, _NARROW = 8, 3  # A band may span the detector over the first; the second is in cells.
_LASTING = 0.75  # of a step, which a band keeps over the next few cells
_SHORTEST = 5  # blocks of views
_OVER_BESIDE = 1.5  # times the most that any of the next two channels ever shows
_DEVIATIONS = 2.0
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
    is_seen = is_step | (size > _OUTLYING / 2 * usual)
    sides = np.cumsum(np.diff(np.sign(steps) * is_seen, prepend=0) != 0) * is_seen
    runs = (np.flatnonzero(sides == n) for n in np.unique(sides[is_seen]))
    edges = [Edge(at[0], at[-1], steps[at].sum(), is_step[at].any()) for at in runs]
    return _between(edges, steps)


class Edge(NamedTuple):
    """A run of steps in one direction. One that is not clear may still close a band."""

    first: int
    last: int
    height: float
    is_clear: bool

    def lasts(self, levels: np.ndarray, width: int) -> bool:
        """Among many stripes, a step is often undone at once by smaller ones."""
        reach = min(width, _NARROW)
        before = levels[max(self.first - reach, 0) : max(self.first, 1)]
        after = levels[self.last : self.last + reach]
        return bool((np.median(after) - np.median(before)) / self.height > _LASTING)


def _between(edges: list[Edge], steps: np.ndarray) -> np.ndarray:
    """Pair edges with those that undo them, and return what lies between."""
    levels, count = steps.cumsum(), len(steps)

    def is_band(a: Edge, b: Edge) -> bool:
        return (
            (width := b.first - a.last) <= count // _WIDEST
            and (a.is_clear or b.is_clear)
            and abs(a.height + b.height) < abs(a.height - b.height) / 4
            and all(edge.lasts(levels, width) for edge in (a, b))
        )

    # The gap between two bands looks like one too, so explain as many clear edges as can be.
    best: list[tuple[float, list[tuple[Edge, Edge]]]] = [(0.0, [])]
    for n, b in enumerate(edges):
        options = [
            (worth + a.is_clear + b.is_clear - (b.first - a.last) / count, [*pairs, (a, b)])
            for a, (worth, pairs) in zip(edges[:n], best, strict=False)
            if is_band(a, b)
        ]
        best.append(max([best[-1], *options]))
    undone, pairs = np.zeros(count), best[-1][1]
    for a, b in pairs:
        for edge, other in (a, b), (b, a):
            at = slice(edge.first, edge.last + 1)
            undone[at] = steps[at] * (edge.height - other.height) / (2 * edge.height)
    offsets = undone.cumsum()
    return np.where(np.abs(offsets) > _LEAST / 10, offsets, 0)


def passing_stripes(
    y: np.ndarray, known: np.ndarray, profiles: np.ndarray, axis: float, speed: float
) -> np.ndarray | None:
    """Return the offsets (views, channels) of narrow stripes that last for a part of the scan.

    A thin part of the object lingers too, but it comes from the channels beside, and goes back.
    The `known` offsets are still in y, but not in its profiles.
    """
    ridges = _ridges(profiles)
    lasting = np.abs(running_median(np.ascontiguousarray(ridges.T), 2 * _SHORTEST - 1)).max(1)
    activity = np.abs(ridges).mean(0)
    around = running_median(activity, 4 * _NARROW + 1)
    around = np.maximum(around, mirrored_envelope(activity, axis, 1) / 2)
    is_odd = (activity > _ALONE * around) & (lasting > np.maximum(activity, _LEAST))
    beside = running_maximum(np.abs(ridges).max(0) * ~is_odd, 5)
    if not len(cells := np.flatnonzero(is_odd & (lasting > _OVER_BESIDE * beside))):
        return None
    y = y - known
    shift, places = np.zeros_like(y), np.arange(y.shape[1])
    sound = np.setdiff1d(places, cells)
    after = np.searchsorted(sound, cells).clip(1, len(sound) - 1)
    low, high = sound[after - 1], sound[after]
    apart = y[:, cells] - y[:, low] - (y[:, high] - y[:, low]) * ((cells - low) / (high - low))
    width = 2 * (len(y) // 12) + 1
    shift[:, cells] = running_median(np.ascontiguousarray(apart.T), width).T
    suspects = np.broadcast_to(np.isin(places, cells), y.shape)
    # They have passed other tests, so where noise hides how they begin, they count as stripes.
    noise = deviation(np.diff(apart, axis=0))
    shift[explained_by_motion(y, shift, suspects, speed, _DEVIATIONS * noise)] = 0
    return shift if shift.any() else None


def _ridges(profiles: np.ndarray) -> np.ndarray:
    """Remove each profile's slope first, or a median would take part of a ridge for slope."""
    level = profiles - running_median(np.diff(profiles, prepend=profiles[:, :1]), 9).cumsum(1)
    return level - running_median(level, 2 * _NARROW + 1)
