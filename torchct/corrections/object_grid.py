"""How far beyond a grid the data show the object to reach."""

import math

import numpy as np
from torch import Tensor

from torchct.corrections.sinogram import deviation
from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.geometry.volumetric import source_distance
from torchct.noise.filters import percentile, running_mean, running_median

_OBJECT = 0.03  # of the largest line integrals
_VIEWS_SMOOTHED = 9
_LEAST_OVERLAP = 2  # pixels beyond the grid: less may be the edge's blur
_SPARE = 2
_MOST_TIMES, _ALWAYS_AFFORDABLE = 5, 1 << 20  # the span's pixels: over the grid's, and in all


def grid_holding_object(
    y: Tensor, scan: Scan, grid: Grid, middle: tuple[float, float], least_reach: float = 0.0
) -> Grid:
    """Widen a grid, which is centred on `middle`, until it holds the object in each slice of y."""
    theta, s = scan.rays()
    cos, sin = theta.cos(), theta.sin()
    if any(middle):
        s = s - middle[0] * cos - middle[1] * sin
    across, up, (rows, columns) = cos.abs_(), sin.abs_(), grid.shape
    half_width = (across * (columns / 2)).add_(up, alpha=rows / 2)
    beyond = (s.abs().div_(grid.spacing) - half_width).div_(across.add_(up)).numpy()
    lack = (least_reach + max(map(abs, middle))) / grid.spacing - max(rows, columns) / 2
    lack *= least_reach > 0
    if max(beyond.max(), lack) < _LEAST_OVERLAP:
        return grid
    needed = max(
        lack, *(beyond.max(initial=0, where=_in_object(plane)) for plane in y.cpu().numpy())
    )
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
    smooth = running_median(running_mean(y, _VIEWS_SMOOTHED), 3, "symmetric")
    noise = deviation(np.diff(y, axis=0)) / (2 * _VIEWS_SMOOTHED) ** 0.5 if len(y) > 1 else 0
    return smooth > max(_OBJECT * percentile(smooth[::4].ravel(), 99), 6 * noise)
