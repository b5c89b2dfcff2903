"""Telling tagged material from bone, by where it lies open to the gas."""

import math
from typing import NamedTuple

import numpy as np

from torchct.colonography.voxels import AIR, Spacing, grown

BRIGHT = 200.0  # HU
_LEVELS = BRIGHT, 300.0, 450.0  # a pool that joins a bone at one level may part at the next
_EXPOSED = 0.015  # the least share of its surface that a pool turns to the gas
_LEAST_SLOPE = 30.0  # HU/mm
_SLACK = 0.9  # of its steepest step, below which a rise has passed its peak


class Surface(NamedTuple):
    """The bright voxels that are reached from the gas by one steady rise.

    Attributes:
        upright: the axis along which most are reached, since fluid lies level.
        level: those that are reached along it.
        whole: those that are reached along any axis, as a coat on the wall is.
        slope: the steepest of a typical upright rise in HU/mm, which tells how blurred it is.
    """

    upright: int
    level: np.ndarray
    whole: np.ndarray
    slope: float


def open_surface(smooth: np.ndarray, gas: np.ndarray, spacing: Spacing) -> Surface:
    found = {axis: _rises(smooth, gas, axis, spacing[axis]) for axis in (1, 2, 0)}
    areas = {axis: len(found[axis][1]) / spacing[axis] for axis in found}
    areas[0] /= 2  # Patients lie, so only a reformatted volume has its level along the slices.
    upright = max(areas, key=areas.__getitem__)
    level, slopes = found[upright]
    whole = found[0][0] | found[1][0] | found[2][0]
    return Surface(upright, level, whole, float(np.median(slopes)) if len(slopes) else math.inf)


def _rises(
    smooth: np.ndarray, gas: np.ndarray, axis: int, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the voxels at which a rise along an axis turns bright, and each steepest slope."""
    surface, slopes = np.zeros_like(gas), []
    for way in 1, -1:
        values, starts, found = (np.moveaxis(a, axis, 0)[::way] for a in (smooth, gas, surface))
        steepest, latest = np.zeros((2, *values.shape[1:]), np.float32)  # 0 where none rises
        here = np.ascontiguousarray(values[1])
        slope = (here - values[0]) / step
        for n in range(1, len(values)):
            ahead = np.ascontiguousarray(values[min(n + 1, len(values) - 1)])
            following = (ahead - here) / step
            # An edge's slope has one peak. One that slackens and then quickens has crossed a wall.
            is_past_peak = slope < _SLACK * steepest
            is_steady = (slope > _LEAST_SLOPE) & ~(is_past_peak & (following > slope))
            is_steady &= ~((latest < _SLACK * steepest) & (slope > latest))
            rising = (starts[n - 1] | (steepest > 0)) & is_steady
            steepest, latest = np.maximum(steepest, slope) * rising, slope
            arrived = rising & (here > BRIGHT)
            found[n][arrived] = True
            slopes.append(steepest[arrived])
            steepest[arrived] = 0
            here, slope = ahead, following
    return surface, np.concatenate(slopes)


def pools(smooth: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Return the bright regions that have enough of their surface open to the gas."""
    from scipy import ndimage

    tagged, unit = np.zeros_like(surface), (1.0, 1.0, 1.0)
    near_surface = grown(surface, unit, 1)
    for level in _LEVELS if surface.any() else ():
        bright = smooth > level
        labels, count = ndimage.label(bright)
        skin = bright & grown(~bright, unit, 1)
        area, exposed = (
            np.bincount(labels[m], minlength=count + 1) for m in (skin, skin & near_surface)
        )
        tagged[bright] |= (exposed > _EXPOSED * area)[labels[bright]]
        del labels  # The next are as large.
    return tagged


def edge_blur(level: float, slope: float) -> float:
    """Return the sigma (mm) of the Gaussian that blurs a step from air to `level` to `slope`."""
    return (level - AIR) / (slope * math.sqrt(math.tau))
