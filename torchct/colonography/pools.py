"""Telling tagged material from bone, by where it lies open to the gas."""

import math

import numpy as np

from torchct.colonography.voxels import AIR, Spacing, grown

BRIGHT = 200.0  # HU
_LEVELS = BRIGHT, 300.0, 450.0  # a pool that joins a bone at one level may part at the next
_EXPOSED = 0.015  # the least share of its surface that a pool turns to the gas
_LEAST_SLOPE = 80.0  # HU/mm
_STEADY = 0.4  # of its steepest step: a rise that slackens more has met a wall


def open_surface(smooth: np.ndarray, gas: np.ndarray, spacing: Spacing) -> tuple[np.ndarray, float]:
    """Find the bright voxels reached from the gas by one steady rise, up or down the rows.

    Also returns the steepest slope of a typical rise in HU/mm, which tells how blurred it is.
    """
    surface, slopes = np.zeros_like(gas), []
    for way in 1, -1:
        values, starts, found = (np.moveaxis(a, 1, 0)[::way] for a in (smooth, gas, surface))
        steepest = np.zeros_like(values[0])  # 0 where no rise is under way
        for row in range(1, len(values)):
            slope = (values[row] - values[row - 1]) / spacing[1]
            rising = (starts[row - 1] | (steepest > 0)) & (
                slope > np.maximum(_LEAST_SLOPE, _STEADY * steepest)
            )
            steepest = np.maximum(steepest, slope) * rising
            arrived = rising & (values[row] > BRIGHT)
            found[row] |= arrived
            slopes.append(steepest[arrived])
            steepest[arrived] = 0
    every = np.concatenate(slopes)
    return surface, float(np.median(every)) if len(every) else math.inf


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
        tagged |= (exposed > _EXPOSED * area)[labels]
    return tagged


def edge_blur(level: float, slope: float) -> float:
    """Return the sigma (mm) of the Gaussian that blurs a step from air to `level` to `slope`."""
    return (level - AIR) / (slope * math.sqrt(math.tau))
