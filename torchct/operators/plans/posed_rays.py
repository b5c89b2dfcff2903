"""The projector's plan for a `VectorBeam` with rows.

The kernels trace fans of rays that stand upright, along one of the volume's axes. Each view is
traced to an upright detector that shares a line of cells with the real one, and warped onto that.
The upright axis is z, unless the rays are too steep for it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn.functional import normalize, pad

from torchct.geometry.grid import VolumeGrid
from torchct.geometry.vector import Poses, VectorBeam, poses_of
from torchct.kernels.tables import Heights, Rays
from torchct.operators.backends.cpu import Pass, SampledMap, placed
from torchct.operators.backends.reference import linearised
from torchct.operators.plans.cone_rays import longest_run
from torchct.operators.plans.elements import is_steep
from torchct.operators.plans.homography import MARGINS, Warp, translation
from torchct.operators.plans.lifted import LiftedMap, Runner, bundled, view_groups

_STEEPEST = 1.25  # slices that a ray may rise from a row of voxels to the next
_LEAST_DEPTH = 0.15  # of a corner of the real detector, over that of the upright one
_HAIR = 0.01  # cells, so that rounding cannot take a place beyond the upright detector
_TIE = 1.001  # keeps a symmetric view off the edge between two choices


@dataclass(frozen=True)
class PosedMap:
    """Each part is an upright axis, the views that take it, and their map."""

    data_shape: tuple[int, ...]
    parts: list[tuple[int, Tensor, LiftedMap]]

    def apply(self, stack: Tensor, adjoint: bool, run: Runner) -> Tensor:
        if adjoint:
            volumes = (
                lifted.apply(self._own(stack, views), True, run).movedim(1, 1 + axis)
                for axis, views, lifted in self.parts
            )
            return reduce(torch.add, volumes).contiguous()
        data = stack.new_empty(len(stack), *self.data_shape) if self.parts[1:] else stack
        for axis, views, lifted in self.parts:
            part = lifted.apply(stack.movedim(1 + axis, 1).contiguous(), False, run)
            data = data.index_copy_(2, views, part) if self.parts[1:] else part
        return data

    def pairing(self, x: Tensor, y: Tensor, run: Runner) -> Tensor:
        pairings = (
            lifted.pairing(x.movedim(1 + axis, 1).contiguous(), self._own(y, views), run)
            for axis, views, lifted in self.parts
        )
        return reduce(torch.add, pairings)

    def _own(self, data: Tensor, views: Tensor) -> Tensor:
        return data.index_select(2, views) if self.parts[1:] else data


@dataclass(frozen=True)
class _OntoUpright:
    """The ray in row j of the upright detector has the slope `slopes[0] + j slopes[1]`."""

    warp: Warp
    slopes: Tensor

    def __call__(self, y: Tensor, views: slice) -> Tensor:
        return self.warp.of(views).back(y).mul_(self._obliquity(self.slopes[:, views]))

    def back(self, y: Tensor, views: slice) -> Tensor:
        return self.warp.of(views)(y.mul_(self._obliquity(self.slopes[:, views])))

    def pairing(self, y: Tensor, part: Tensor, views: slice) -> Tensor:
        warp, slopes = self.warp.of(views), self.slopes[:, views]
        pull = warp.back(y).mul_(part)
        through_obliquity = linearised(lambda s: (self._obliquity(s) * pull).sum(), slopes)
        return through_obliquity + warp.pairing(part * self._obliquity(slopes.detach()), y)

    def _obliquity(self, slopes: Tensor) -> Tensor:
        row = torch.arange(self.warp.source[0]).to(slopes)[:, None, None]
        rise = torch.addcmul(slopes[0], row, slopes[1])
        return torch.addcmul(rise.new_ones(()), rise, rise).sqrt_()


class _Fans(NamedTuple):
    """The rays to the first rows of upright detectors, in voxels, as (views, channels, ...).

    Attributes:
        point, way: along the upright axis, down the volume's rows, and across them.
        lift: the height of a row of the detector.
        level: the length of `way` apart from its height, in mm.
    """

    point: Tensor
    way: Tensor
    lift: Tensor
    level: Tensor


def posed_plan(
    scan: VectorBeam, grid: VolumeGrid, dtype: torch.dtype, device: torch.device, compiled: bool
) -> PosedMap:
    poses, (rows, _, channels) = _in_voxels(poses_of(scan), grid), scan.shape
    sides = torch.tensor([-0.5, 0.0, 0.5], dtype=torch.float64, device="cpu")
    ways = poses.rays_to(*torch.cartesian_prod(sides * channels, sides * (rows - 1)).T)[1]
    ways = ways.detach().abs()
    steepness = (ways / ways.roll(1, -1).maximum(ways.roll(2, -1))).amax(1)
    steepness[:, 0] *= steepness[:, 0] > _STEEPEST
    axes = (steepness * steepness.new_tensor([1, _TIE, _TIE**2])).argmin(1)

    def lifted(views: Tensor, order: list[int]) -> LiftedMap:
        own, way = poses.each(lambda t: t[views][:, order]), ways[views][..., order]
        sizes = [(grid.slice_spacing, grid.spacing, grid.spacing)[n] for n in order]
        shape = tuple(grid.shape[n] for n in order)
        steepest = (way[..., 0] / way[..., 1].hypot(way[..., 2])).max().item()
        room = own.source[:, 1:].norm(dim=-1).min().item() - math.hypot(*shape[1:]) / 2
        run = longest_run(steepest, math.inf if own.is_parallel else room)
        height, matrices, fans = _upright(own, rows, channels, sizes)
        groups, maps = view_groups((height, len(views), width := fans.lift.shape[1])), []
        for group in groups:
            some = _Fans(*(t[group] for t in fans))
            passes = [
                Pass(placed(rays, dtype, device), None, transposed, placed(heights, dtype, device))
                for transposed, rays, heights in _tables(some, own.is_parallel, shape, run)
            ]
            maps.append(SampledMap(shape, (height, *some.lift.shape), None, passes))
        rises = torch.stack([fans.way[..., 0], fans.lift * (not own.is_parallel)]) * sizes[0]
        warp = Warp(matrices.to(device, dtype), (height, width), (rows, channels), compiled)
        prepare = _OntoUpright(warp, (rises / fans.level).to(device, dtype))
        return LiftedMap(
            (rows, len(views), channels), shape, slice(0, shape[0]), groups, maps, prepare
        )

    parts = []
    for axis in axes.unique().tolist():
        views, others = (axes == axis).nonzero()[:, 0], (n for n in range(3) if n != axis)
        parts.append((axis, views.to(device), lifted(views, [axis, *others])))
    return PosedMap(scan.shape, parts)


def _in_voxels(poses: Poses, grid: VolumeGrid) -> Poses:
    """Return them as slices, rows and columns from the volume's middle."""
    scale = 1 / poses.up.new_tensor([grid.slice_spacing, -grid.spacing, grid.spacing])
    centred = poses._replace(detector=poses.detector - poses.up.new_tensor(grid.center))
    return centred.each(lambda t: t.flip(-1) * scale)


def _upright(
    poses: Poses, rows: int, channels: int, sizes: list[float]
) -> tuple[int, Tensor, _Fans]:
    """Return the upright detectors' rows, the homographies to their cells, and their rays."""

    def breadth(step: Tensor) -> Tensor:
        """Return how far it leads out of the upright plane that holds the line of sight."""
        return step[:, 1:2] * poses.sight[:, 2:] - step[:, 2:] * poses.sight[:, 1:2]

    leading = [breadth(normalize(step, dim=-1)).abs() for step in (poses.across, poses.up)]
    across = poses.across.where(_TIE * leading[0] >= leading[1], poses.up)
    # Both detectors' cells then cover the same solid angle at their middles.
    volume = vecdot(cross(poses.across, poses.up), poses.sight)[:, None]
    lift = (volume / breadth(across)).abs()
    upright = poses._replace(across=across, up=pad(lift, (0, 2)))
    matrices = torch.linalg.solve(upright.basis, poses.basis)
    if poses.is_parallel:  # A step along the rays changes nothing.
        matrices = matrices * matrices.new_tensor([[1, 1, 1], [1, 1, 1], [0, 0, 1]])
    matrices = matrices @ translation(-matrices.new_tensor([channels - 1, rows - 1]) / 2)

    corners = matrices.new_tensor([[i, j, 1] for i in (0, channels - 1) for j in (0, rows - 1)])
    corners = corners @ matrices.detach().mT
    if corners[..., 2].min() < _LEAST_DEPTH:
        raise ValueError(
            "A view's rays spread too widely about the line from its source to its detector's"
            " middle. Check that all lengths are in mm, or split the detector into several views."
        )
    # Whole cells are added, so that a detector which is upright already is not blurred.
    first, last = (corners[..., :2] / corners[..., 2:]).aminmax(dim=1)
    middle = first.new_tensor([channels - 1, rows - 1]) / 2
    first = (first + middle - _HAIR).floor() - middle - MARGINS[0]
    count, height = ((last - first + _HAIR).ceil().amax(0) + MARGINS[1] + 1).long().tolist()
    places = first[:, :1] + torch.arange(count, device="cpu")
    point, way = upright.rays_to(places, first[:, 1:].expand_as(places))
    level = (way[..., 1] * sizes[1]).hypot(way[..., 2] * sizes[2])
    return height, translation(-first) @ matrices, _Fans(point, way, lift.expand_as(level), level)


def _tables(
    fans: _Fans, is_parallel: bool, shape: tuple[int, ...], run: int
) -> Iterator[tuple[bool, Rays, Heights]]:
    """Yield the fans that meet the volume: those that run down its rows, and then the rest."""
    point, way, lift, level = (t.flatten(0, 1) for t in fans)
    steep = is_steep(*normalize(way[:, 1:].detach(), dim=-1).T)
    for transposed, along, across in (False, 1, 2), (True, 2, 1):
        with torch.no_grad():
            beside = point[:, across] * way[:, along] - point[:, along] * way[:, across]
            reach = way[:, along].abs() * (shape[across] + 1)
            reach += way[:, across].abs() * (shape[along] + 1)
            target = ((beside.abs() < reach / 2) & (steep != transposed)).nonzero()[:, 0]
            target = target[bundled(target, fans.lift.shape[1])]
        start, step, height, length = (t[target] for t in (point, way, lift, level))
        per_row = 1 / step[:, along]
        distance = -start[:, along] * per_row  # to the middle row, in lengths of `way`
        middle = start + distance[:, None] * step + (start.new_tensor(shape) - 1) / 2
        line = middle[:, across], step[:, across] * per_row, length * per_row.abs()
        gains = (height, 0 * height) if is_parallel else (height * distance, height * per_row)
        rays = Rays(target, *line, length[:0], length[:0], (shape[along] - 1) / 2, False)
        yield transposed, rays, Heights(middle[:, 0], step[:, 0] * per_row, *gains, 0.0, run)
