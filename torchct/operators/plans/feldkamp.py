"""FBP's plan for a cone: Feldkamp, Davis and Kress (1984)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchct.geometry.cone import ConeBeam, rows_through, slices_seen, with_rows
from torchct.geometry.grid import VolumeGrid, with_slices
from torchct.geometry.volumetric import obliquity
from torchct.kernels.tables import Heights
from torchct.operators.backends.cpu import Pass, SampledMap, placed
from torchct.operators.plans.elements import reordered
from torchct.operators.plans.filtering import ViewFilter, field_pixels
from torchct.operators.plans.lifted import LiftedMap, bundled, view_groups
from torchct.operators.plans.roll import Unroll, is_rolled


@dataclass(frozen=True)
class _Filter:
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
    scan: ConeBeam,
    grid: VolumeGrid,
    window: str,
    cutoff: float,
    dtype: torch.dtype,
    device: torch.device,
) -> LiftedMap:
    seen = slices_seen(scan, grid)
    slab = with_slices(grid, seen)
    rows = rows_through(scan, slab)
    upright = with_rows(scan, rows)
    unroll = Unroll(upright, covers=False) if is_rolled(scan) else None
    upright = unroll.upright if unroll else upright
    fan = upright.fan()

    view_filter = ViewFilter.of(fan, window, cutoff, dtype, device)
    pixels = field_pixels(fan, slab.plane(), fan.angles, dtype, slab.center[:2])
    pixels = reordered(pixels, bundled(pixels.target, slab.shape[2]))
    pixels, heights = (
        placed(t, dtype, device) for t in (pixels, _heights(upright, slab, len(pixels.x)))
    )

    groups, maps = view_groups(upright.shape), []
    for views in groups:
        own = pixels._replace(cos=pixels.cos[views.start :], sin=pixels.sin[views.start :])
        shape = upright.rows, views.stop - views.start, view_filter.channels
        maps.append(SampledMap(shape, slab.shape, None, [Pass(own, None, False, heights)]))
    picked = torch.arange(rows.start, rows.stop, device=device).clamp(0, scan.rows - 1)
    slant = obliquity(upright).reciprocal().to(device, dtype)
    prepare = _Filter(picked, scan.rows, unroll, slant, view_filter)
    return LiftedMap(scan.shape, grid.shape, slice(seen.start, seen.stop), groups, maps, prepare)


def _heights(scan: ConeBeam, grid: VolumeGrid, pixels: int) -> Heights:
    each = torch.ones(pixels, dtype=torch.float64, device="cpu")
    base = each * ((scan.rows - 1) / 2 - scan.row_offset)
    gain = each * (scan.source_to_detector * grid.slice_spacing / scan.row_pitch)
    return Heights(base, gain, each[:0], grid.slice_positions()[0].item() / grid.slice_spacing, 1)
