"""How far beyond a grid the data show the object to reach."""

import math

import numpy as np
from torch import Tensor

from torchct.corrections.correction import deviation
from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.geometry.volumetric import source_distance

_OBJECT = 0.03  # of the largest line integrals
_VIEWS_SMOOTHED = 9
_LEAST_OVERLAP = 2  # pixels beyond the grid: less may be the edge's blur
_SPARE = 2
_MOST_TIMES, _ALWAYS_AFFORDABLE = 5, 1 << 20  # the span's pixels: over the grid's, and in all


def grid_holding_object(
    y: Tensor, scan: Scan, grid: Grid, middle: tuple[float, float], least_reach: float = 0.0
) -> Grid:
    """Widen a grid, which is centred on `middle`, until it holds the object in each slice of y."""
    theta, s = (part.numpy() for part in scan.rays())
    if any(middle):
        s = s - middle[0] * np.cos(theta) - middle[1] * np.sin(theta)
    across, up = np.abs(np.cos(theta)), np.abs(np.sin(theta))
    rows, columns = grid.shape
    beyond = (np.abs(s) / grid.spacing - (across * columns + up * rows) / 2) / (across + up)
    lack = (least_reach + max(map(abs, middle))) / grid.spacing - max(rows, columns) / 2
    lack *= least_reach > 0
    if max(beyond.max(), lack) < _LEAST_OVERLAP:
        return grid
    needed = max(lack, *(beyond[_in_object(plane)].max(initial=0) for plane in y.cpu().numpy()))
    margin = math.ceil(needed) + _SPARE
    # No grid may reach the source.
    room = (source_distance(scan) - math.hypot(*middle)) / grid.spacing
    margin = int(min(margin, (room - math.hypot(rows, columns) / 2) / 2**0.5 - 1))
    if needed < _LEAST_OVERLAP or margin < 1:
        return grid
    shape = rows + 2 * margin, columns + 2 * margin
    if math.prod(shape) <= max(_MOST_TIMES * rows * columns, _ALWAYS_AFFORDABLE):
        return Grid(shape, grid.spacing)
    side = min(scan.channels, max(shape))
    coarser = max(shape) / side
    return Grid((int(shape[0] / coarser), int(shape[1] / coarser)), grid.spacing * coarser)


def _in_object(y: np.ndarray) -> np.ndarray:
    from scipy.ndimage import median_filter, uniform_filter1d

    smooth = median_filter(uniform_filter1d(y, _VIEWS_SMOOTHED, axis=0), (1, 3))
    noise = deviation(np.diff(y, axis=0)) / (2 * _VIEWS_SMOOTHED) ** 0.5 if len(y) > 1 else 0
    return smooth > max(_OBJECT * np.percentile(smooth[::4], 99), 6 * noise)
