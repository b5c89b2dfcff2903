"""The projector's plan for a cone or a helix."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchct.geometry.grid import VolumeGrid
from torchct.geometry.spots import Sight, Spot, sight_to, spots_of
from torchct.geometry.values import plain
from torchct.geometry.volumetric import RowBeam, obliquity, views_of
from torchct.kernels.tables import BAND, Heights, Rays
from torchct.operators.backends.cpu import Pass, SampledMap, placed
from torchct.operators.plans.elements import ray_tables, reordered
from torchct.operators.plans.lifted import LiftedMap, Preparation, bundled, view_groups
from torchct.operators.plans.roll import Unroll, is_rolled

_MOST_DRIFT = 0.4  # slices by which a ray may be off its height, within a run of rows


@dataclass(frozen=True)
class _Lengthen(Preparation):
    obliquities: list[Tensor]  # from each place of the focal spot
    unroll: Unroll | None

    def __call__(self, y: Tensor, views: slice) -> Tensor:
        return (self.unroll(y) if self.unroll else y) * self._obliquity(views)

    def back(self, y: Tensor, views: slice) -> Tensor:
        y = y.mul_(self._obliquity(views))
        return self.unroll.back(y) if self.unroll else y

    def _obliquity(self, views: slice) -> Tensor:
        return self.obliquities[views.start % len(self.obliquities)]


class _Sources(NamedTuple):
    """Some views that share a place of the focal spot."""

    angles: Tensor
    z: Tensor
    spot: Spot
    sight: Sight


def projection_plan(
    scan: RowBeam, grid: VolumeGrid, dtype: torch.dtype, device: torch.device, _: bool = False
) -> LiftedMap:
    unroll = Unroll(scan, covers=True) if is_rolled(scan) else None
    upright = unroll.upright if unroll else scan
    steepest = upright.row_positions().abs().max().item() / plain(upright.source_to_detector)
    room = (plain(upright.source_to_center) - grid.radius) / grid.spacing
    run = longest_run(steepest * grid.spacing / grid.slice_spacing, room)
    spots, maps = spots_of(upright), []
    groups = view_groups(upright.shape, len(spots))
    for views in groups:
        (fan, z), spot, passes = views_of(upright, views), spots[views.start % len(spots)], []
        sight = sight_to(fan, spot, fan.channel_positions())
        lines = fan.angles[:, None] - sight.angle, sight.beside.expand(fan.shape)
        tables = ray_tables(fan, grid.plane(), "joseph", None, grid.center[:2], lines)
        for transposed, rays in tables:
            rays = reordered(rays, bundled(rays.target, fan.channels))
            heights = _heights(
                upright, _Sources(fan.angles, z, spot, sight), grid, rays, transposed, run
            )
            rays, heights = placed(rays, dtype, device), placed(heights, dtype, device)
            passes.append(Pass(rays, None, transposed, heights))
        maps.append(SampledMap(grid.shape, (upright.rows, *fan.shape), None, passes))
    prepare = _Lengthen([obliquity(upright, spot).to(device, dtype) for spot in spots], unroll)
    return LiftedMap(scan.shape, grid.shape, slice(0, grid.shape[0]), groups, maps, prepare)


def longest_run(steepest: float, room: float) -> int:
    """Return how many rows can share the costly resampling in z, as the rays rise slowly.

    They rise by at most `steepest` slices a pixel. The source is `room` pixels from the grid.
    """
    run, step = BAND, math.sqrt(2)
    while run > 1 and ((run - 1) / 2 * step * steepest > _MOST_DRIFT or run * step > room):
        run //= 2
    return run


def _heights(
    scan: RowBeam, sources: _Sources, grid: VolumeGrid, rays: Rays, transposed: bool, run: int
) -> Heights:
    view, channel = rays.target // scan.channels, rays.target % scan.channels
    angles, z, spot, sight = sources
    theta, (x, y, middle) = angles[view] - sight.angle[channel], grid.center
    cos, sin = theta.cos(), theta.sin()
    # Find the distance from the source to the ray's point in the middle row, and the step per row.
    beside = (rays.origin - (grid.shape[1 if transposed else 2] - 1) / 2) * grid.spacing
    distance = sight.depth[channel] + y * cos - x * sin
    distance = distance - beside * (cos if transposed else sin)
    step = -grid.spacing / (sin if transposed else cos)
    per_mm = scan.row_pitch / grid.slice_spacing / sight.length[channel]
    base = (z[view] + spot.z - middle) / grid.slice_spacing + (grid.shape[0] - 1) / 2
    first = (scan.row_positions()[0] - spot.z) / scan.row_pitch
    return Heights(base, torch.zeros_like(base), distance * per_mm, step * per_mm, first, run)
