"""A cone's roll, from the data: the mean of a whole turn is symmetric about the axis's shadow."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchct.geometry.cone import ConeBeam

_BLUR = 1.5  # cells; without it, interpolation would favour the places that average most noise
_LINES = -3, -1, 1, 3  # rows from a band's middle
_END = 4  # channels, over which the blur sees the detector's end


class Roll(NamedTuple):
    """A detector's roll and its standard error, in radians."""

    angle: float
    error: float


def half_band(scan: ConeBeam, roll: float) -> int:
    """Return how many rows either side of a band's middle `fit_roll` needs, up to that roll."""
    width = (scan.channels / 2 - abs(scan.offset)) * scan.channel_pitch
    return math.ceil(width * math.tan(abs(roll)) / scan.row_pitch + max(_LINES) + 2 * _BLUR)


def fit_roll(bands: Mapping[range, np.ndarray], scan: ConeBeam) -> Roll:
    """Fit the roll to mean views (rows, channels) of bands of rows, starting from the scan's."""
    from scipy.ndimage import gaussian_filter, map_coordinates, median_filter
    from scipy.optimize import least_squares

    smooth = {
        rows: gaussian_filter(median_filter(m, 3), _BLUR, mode="nearest")
        for rows, m in bands.items()
    }
    middle_row, aspect = (scan.rows - 1) / 2 - scan.row_offset, scan.row_pitch / scan.channel_pitch
    reach = np.arange(1, max(scan.channels / 2 - abs(scan.offset) - _END, 3))
    across = np.stack([reach, -reach])[:, None]

    def asymmetry(guess: np.ndarray) -> np.ndarray:
        """Return left-right differences on lines normal to the axis. Lengths are in channels."""
        (offset, roll), parts = guess, []
        for rows, mean in smooth.items():
            up = (np.mean(rows) + np.array(_LINES)[:, None] - middle_row) * aspect
            u, v = (
                across * np.cos(roll) + up * np.sin(roll),
                up * np.cos(roll) - across * np.sin(roll),
            )
            at = v / aspect + middle_row - rows.start, u + (scan.channels - 1) / 2 - offset
            parts.append(np.subtract(*map_coordinates(mean, at, order=3, mode="nearest")))
        return np.concatenate(parts, None)

    fit = least_squares(asymmetry, [scan.offset, scan.roll], x_scale=[1, 1 / scan.rows])
    # After the blur, about this many samples share their noise.
    variance = np.mean(fit.fun**2) * 4 * math.pi * _BLUR**2
    (own, shared), (_, rolls) = fit.jac.T @ fit.jac
    information = rolls - shared**2 / own if own > 0 else 0
    return Roll(float(fit.x[1]), math.sqrt(variance / information) if information > 0 else math.inf)
