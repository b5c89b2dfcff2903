"""Where a scan leaves the image open, so that only a bound or the penalty can settle it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchct.geometry.cone import ConeBeam
from torchct.geometry.coverage import Coverage
from torchct.geometry.grid import VolumeGrid
from torchct.geometry.nearest_circle import nearest_circle
from torchct.geometry.scans import Scan, detector_reach
from torchct.geometry.values import detached
from torchct.geometry.vector import VectorBeam
from torchct.geometry.volumetric import AnyGrid, AnyScan, central_fan
from torchct.operators.plans.redundancy import is_short_arc

_VIEWS_A_BLOCK = 4
_STEEP = math.tan(math.radians(4))
_BLOCKS, _MOST_NEGATIVE = 12, 0.15  # along a side; and their sum below 0, over that above
# Pixels between neighbouring views at the field's edge; ideally there is one.
_GAP_WITHOUT_STREAKS, _WIDEST_GAP = 3, 5


def covered_arc(scan: Scan) -> float:
    """Return the angle that the views stand for, in radians."""
    return Coverage.of(scan.angles.detach(), math.tau).arc


def view_gap(scan: Scan) -> float:
    """Return how far apart neighbouring views are at the edge of the field, in mm."""
    return detector_reach(scan).max().item() * covered_arc(scan) / len(scan.angles)


def channel_width(scan: Scan) -> float:
    """Return the width of a channel at the axis, in mm."""
    return detector_reach(scan).sum().item() / scan.channels


def pixel_in_channels(scan: AnyScan, grid: AnyGrid) -> float:
    return grid.spacing / channel_width(central_fan(detached(scan)))


def finest_detail(scan: Scan, grid: AnyGrid) -> float:
    """Return the width of a pixel, or that of a channel at the axis if it is wider, in mm."""
    return max(grid.spacing, channel_width(scan))


def coarseness(scan: Scan, grid: AnyGrid) -> float:
    """Return how many times wider than `finest_detail` few views make the finest that they fix."""
    return max(1.0, view_gap(scan) / (_GAP_WITHOUT_STREAKS * finest_detail(scan, grid)))


def is_incomplete(scan: AnyScan, grid: AnyGrid) -> bool:
    """Return whether the arc is too short, or the views are too few, to fix the image."""
    fan = central_fan(detached(scan))
    is_sparse = view_gap(fan) > _WIDEST_GAP * finest_detail(fan, grid)
    return is_sparse or is_short_arc(fan)


def is_steep(scan: AnyScan) -> bool:
    """Return whether its rays are so steep that it misses many of the frequencies along z."""
    if isinstance(scan, VectorBeam) and scan.rows is not None:
        circle = nearest_circle(detached(scan))
        return bool(circle.fault) or is_steep(circle.cone)
    if not isinstance(scan, ConeBeam):
        return False
    return (scan.row_positions().abs().max() / scan.source_to_detector).item() > _STEEP


def has_negative_air(image: Tensor, views: int) -> bool:
    """Return whether wide regions of an image (rows, columns) lie below 0, as with bad flats.

    To hold those at 0 would push their error into the object.
    """
    # The fewer the views are, the wider a block must be to average their streaks away.
    blocks = adaptive_avg_pool2d(image[None], min(_BLOCKS, views // _VIEWS_A_BLOCK + 1))
    return bool((-blocks).relu().sum() > _MOST_NEGATIVE * blocks.relu().sum())


def beyond(grid: AnyGrid, radius: float) -> Tensor:
    """Return which pixels of a slice lie at least this far from the axis."""
    if not isinstance(grid, VolumeGrid):
        return torch.hypot(*grid.coordinates()) >= radius
    x, y = grid.plane().coordinates()
    return torch.hypot(x + grid.center[0], y + grid.center[1]) >= radius
