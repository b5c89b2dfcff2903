"""What is asked of any scan, and above all of those with rows."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchct._checks import rebuilt
from torchct.geometry import helical, vector
from torchct.geometry.cone import ConeBeam, slices_seen
from torchct.geometry.coverage import order_around
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.helical import HelicalBeam, source_z
from torchct.geometry.nearest_circle import heights_within, nearest_circle
from torchct.geometry.scans import (
    FanBeam,
    ParallelBeam,
    Scan,
    detector_edges,
    detector_reach,
)
from torchct.geometry.spots import STEADY, Spot, sight_to, spots_of
from torchct.geometry.values import detached, plain
from torchct.geometry.vector import VectorBeam, check_clear_of

RowBeam = ConeBeam | HelicalBeam
PlaneScan = Scan | VectorBeam
AnyScan = Scan | ConeBeam | HelicalBeam | VectorBeam
AnyGrid = Grid | VolumeGrid


def views_of(scan: RowBeam, views: slice) -> tuple[FanBeam, Tensor]:
    """Return the fan-beam scan of these views, seen along z, and the z of their sources."""
    fan, index = scan.fan(), torch.arange(*views.indices(scan.shape[1]), device="cpu")
    z = source_z(scan, index) if isinstance(scan, HelicalBeam) else 0 * index.double()
    return replace(fan, angles=fan.angles[index % len(fan.angles)]), z


def with_views(scan: AnyScan, views: range) -> tuple[AnyScan, float]:
    """Return the scan of a run of its views, and the z of its origin, which a helix's moves."""
    if isinstance(scan, HelicalBeam):
        return helical.with_views(scan, views)
    own = slice(views.start, views.stop)
    if isinstance(scan, VectorBeam):
        return vector.with_views(scan, own), 0.0
    return replace(scan, angles=scan.angles[own]), 0.0


def source_heights(scan: RowBeam) -> Tensor:
    """Return the source's z in each view, in mm; or a single 0, if it stays in that plane."""
    views = torch.arange(scan.shape[1], dtype=torch.float64, device="cpu")
    return source_z(scan, views) if isinstance(scan, HelicalBeam) else views[:1]


def obliquity(scan: RowBeam, spot: Spot = STEADY) -> Tensor:
    """Return each ray's length over its length within the plane, as (rows, 1, channels)."""
    lengths = sight_to(fan := scan.fan(), spot, fan.channel_positions()).length
    rise = (scan.row_positions()[:, None, None] - spot.z) / lengths
    return (1 + rise * rise).sqrt()


def checked_scan(scan: AnyScan) -> AnyScan:
    scan = rebuilt(scan, FanBeam, ParallelBeam, ConeBeam, HelicalBeam, VectorBeam)
    if not isinstance(scan, AnyScan):
        raise TypeError(
            "scan must be a FanBeam, a ParallelBeam, a ConeBeam, a HelicalBeam or a VectorBeam,"
            f" not {type(scan).__name__}."
        )
    return scan


def checked_geometry(scan: AnyScan, grid: AnyGrid) -> tuple[Any, Any]:
    scan, grid = checked_scan(scan), rebuilt(grid, Grid, VolumeGrid)
    if not isinstance(grid, kind := Grid if len(scan.shape) == 2 else VolumeGrid):
        raise TypeError(
            f"For a {type(scan).__name__}, grid must be a torchct.{kind.__name__}, not"
            f" {type(grid).__name__}."
        )
    if isinstance(scan, VectorBeam):
        check_clear_of(scan, grid)
    elif grid.radius >= (source := source_distance(scan)):
        raise ValueError(
            f"The source, {source:g} mm from the centre, would pass through the grid, whose corners"
            f" are {grid.radius:.4g} mm out. Use a smaller grid or spacing, and give all lengths in"
            " mm."
        )
    return scan, grid


def ray_heights(scan: RowBeam | VectorBeam, grid: VolumeGrid) -> tuple[Tensor, Tensor]:
    """Bound the slices between which each ray crosses the field: (rows, views or 1, 1) each."""
    fan = central_fan(scan)
    radius = min(grid.radius, max(detector_reach(fan).max().item(), grid.radius / math.sqrt(2)))
    if isinstance(scan, VectorBeam):
        lowest = grid.slice_positions()[0]
        low, high = (z[..., None] - lowest for z in heights_within(scan, radius))
        return low / grid.slice_spacing, high / grid.slice_spacing
    source = scan.source_to_center
    roll = getattr(scan, "roll", 0.0)
    lifts = detector_edges(fan) * math.sin(roll)
    heights = scan.row_positions()[:, None] * math.cos(roll) + lifts
    depths = heights.new_tensor([source - radius, source + radius]) / scan.source_to_detector
    rises = (heights[:, :, None] * depths).flatten(1)
    z = source_heights(scan) - grid.center[2]
    low, high = (
        (rise[:, None, None] + z[:, None]) / grid.slice_spacing + (grid.shape[0] - 1) / 2
        for rise in rises.aminmax(dim=1)
    )
    flight = max(abs(spot.z) for spot in spots_of(scan)) / grid.slice_spacing
    return low - flight, high + flight


def source_distance(scan: AnyScan) -> float:
    """Return how far the source is from the axis, in mm: infinitely far for parallel rays."""
    fan = central_fan(scan) if isinstance(scan, VectorBeam) else scan
    return plain(getattr(fan, "source_to_center", math.inf))


def central_fan(scan: AnyScan) -> Scan:
    """Return the scan of one row during one turn, seen along z; or what is most like it."""
    if isinstance(scan, VectorBeam):
        return nearest_circle(scan).fan
    return scan if isinstance(scan, Scan) else scan.fan()


def why_no_fbp(scan: AnyScan) -> str | None:
    """Return how the orbit departs from those that FBP takes, if it does."""
    return nearest_circle(detached(scan)).fault if isinstance(scan, VectorBeam) else None


def slices_in_sight(scan: ConeBeam | VectorBeam, grid: VolumeGrid) -> range:
    """Return the slices that the detector spans at the axis; or all, far from a circle."""
    if isinstance(scan, ConeBeam):
        return slices_seen(scan, grid)
    circle = nearest_circle(detached(scan))
    return range(grid.shape[0]) if circle.fault else slices_seen(circle.cone, circle.lowered(grid))


def row_width(scan: RowBeam | VectorBeam) -> float:
    """Return the width of one row at the axis, in mm."""
    scan = detached(scan)
    return (nearest_circle(scan).cone if isinstance(scan, VectorBeam) else scan).row_width


@dataclass(frozen=True)
class ViewOrder:
    """Sorts views so that neighbours in the data are neighbours in angle.

    Attributes:
        indices: of the stored views, in order; None if they are stored so.
        wraps: whether the last view is next to the first.
    """

    indices: Tensor | None
    wraps: bool

    @classmethod
    def of(cls, scan: AnyScan) -> Self:
        if isinstance(scan, HelicalBeam) or why_no_fbp(scan):
            return cls(None, False)
        indices = order_around((fan := central_fan(detached(scan))).angles)
        return cls(None if (indices.diff() == 1).all() else indices, fan.full_circle)

    def sort(self, t: Tensor, axis: int = -2) -> Tensor:
        return t if self.indices is None else t.index_select(axis, self.indices.to(t.device))

    def unsort(self, t: Tensor, axis: int = -2) -> Tensor:
        """Put sorted views back as they were stored."""
        if self.indices is None:
            return t
        return t.index_select(axis, self.indices.argsort().to(t.device))
