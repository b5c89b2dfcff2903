"""FBP's plan for a cone: Feldkamp, Davis and Kress (1984)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchct.geometry.cone import ConeBeam, rows_through, slices_seen, with_rows
from torchct.geometry.grid import VolumeGrid, with_slices
from torchct.geometry.nearest_circle import NearestCircle, nearest_circle
from torchct.geometry.scans import Scan
from torchct.geometry.values import detached
from torchct.geometry.vector import VectorBeam
from torchct.geometry.volumetric import obliquity
from torchct.kernels.tables import Heights, Pixels
from torchct.operators.backends.cpu import Pass, SampledMap, placed
from torchct.operators.plans.elements import in_bands, reordered
from torchct.operators.plans.filtering import ViewFilter, field_pixels
from torchct.operators.plans.lifted import LiftedMap, Preparation, bundled, view_groups
from torchct.operators.plans.posed_views import PosedFilter
from torchct.operators.plans.redundancy import field_radius
from torchct.operators.plans.roll import Unroll, is_rolled

_SPARE = 1  # row


@dataclass(frozen=True)
class _Filter(Preparation):
    """Weights and filters the needed `rows`. The end rows stand in for any beyond the detector."""

    rows: Tensor
    stored_rows: int
    unroll: Unroll | None
    slant: Tensor
    filter: ViewFilter

    def __call__(self, y: Tensor, views: slice) -> Tensor:
        y = y.index_select(0, self.rows)
        return self.filter((self.unroll(y) if self.unroll else y) * self.slant, views)

    def back(self, y: Tensor, views: slice) -> Tensor:
        y = self.filter.back(y, views).mul_(self.slant)
        y = self.unroll.back(y) if self.unroll else y
        return y.new_zeros(self.stored_rows, *y.shape[1:]).index_add_(0, self.rows, y)


def feldkamp_plan(
    scan: ConeBeam | VectorBeam,
    grid: VolumeGrid,
    window: str,
    cutoff: float,
    dtype: torch.dtype,
    device: torch.device,
    compiled: bool,
) -> LiftedMap:
    prepare: Preparation
    if isinstance(scan, VectorBeam):
        circle = nearest_circle(scan)
        slab = with_slices(grid, seen := slices_seen(circle.cone, circle.lowered(grid)))
        upright, fan = with_rows(circle.cone, _rows_reached(circle, slab)), circle.upright_fan
        view_filter = ViewFilter.of(fan, window, cutoff, dtype, device)
        prepare = PosedFilter.of(scan, circle, upright, view_filter, compiled)
    else:
        circle, slab = None, with_slices(grid, seen := slices_seen(scan, grid))
        upright = with_rows(scan, rows := rows_through(scan, slab))
        unroll = Unroll(upright, covers=False) if is_rolled(scan) else None
        upright = unroll.upright if unroll else upright
        view_filter = ViewFilter.of(fan := upright.fan(), window, cutoff, dtype, device)
        picked = torch.arange(rows.start, rows.stop, device=device).clamp(0, scan.rows - 1)
        slant = obliquity(upright).reciprocal().to(device, dtype)
        prepare = _Filter(picked, scan.rows, unroll, slant, view_filter)

    pixels, heights = (placed(t, dtype, device) for t in _tables(upright, fan, circle, slab, dtype))
    groups, maps = view_groups(upright.shape), []
    for views in groups:
        own = _from_view(pixels, views.start, "cos", "sin", "source_to_center")
        lift = _from_view(heights, views.start, "base", "rise", "gain")
        shape = upright.rows, views.stop - views.start, view_filter.channels
        maps.append(SampledMap(shape, slab.shape, None, [Pass(own, None, False, lift)]))
    return LiftedMap(scan.shape, grid.shape, slice(seen.start, seen.stop), groups, maps, prepare)


def _from_view(table: Any, first: int, *names: str) -> Any:
    return table._replace(**{name: getattr(table, name)[first:] for name in names})


def _tables(
    cone: ConeBeam, fan: Scan, circle: NearestCircle | None, slab: VolumeGrid, dtype: torch.dtype
) -> tuple[Pixels, Heights]:
    pixels = field_pixels(fan, slab.plane(), fan.angles, dtype, slab.center[:2])
    pixels = reordered(pixels, bundled(pixels.target, slab.shape[2]))
    zero, lowest = torch.zeros_like(pixels.cos), slab.slice_positions()[0]
    distance, rise = cone.source_to_detector, zero
    if circle:
        pixels = pixels._replace(source_to_center=in_bands(circle.radii))
        distance, lowest = 1.0 if circle.is_parallel else distance, lowest - circle.height
        rise = in_bands(circle.slopes) / slab.slice_spacing
    base = zero + ((cone.rows - 1) / 2 - cone.row_offset)
    gain = zero + distance * slab.slice_spacing / cone.row_pitch
    return pixels, Heights(base, rise, gain, zero[:0], lowest / slab.slice_spacing, 1)


@torch.no_grad()
def _rows_reached(circle: NearestCircle, slab: VolumeGrid) -> range:
    """Return the rows of the circle's cone on which any view puts a voxel, even beyond its own."""
    cone, z = detached(circle.cone), circle.lowered(slab).slice_positions()[[0, -1], None, None]
    radius = min(slab.radius, field_radius(circle.upright_fan))
    beyond = z.new_tensor([[-radius], [radius]])
    depths = (circle.radii + beyond).clamp(min=cone.source_to_center / 10)
    heights = (z - circle.slopes * beyond) * cone.source_to_detector / depths
    low, high = (heights / cone.row_pitch + (cone.rows - 1) / 2 - cone.row_offset).aminmax()
    return range(math.floor(low) - _SPARE, math.ceil(high) + _SPARE + 1)
