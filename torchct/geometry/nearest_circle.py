"""The circular scan that a `VectorBeam` is most like, and what its views see."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn.functional import normalize, pad

from torchct.geometry.cone import MOST_ROLL, ConeBeam
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.scans import ParallelBeam, Scan, within_two_turns
from torchct.geometry.values import detached, learnable_fields, plain
from torchct.geometry.vector import Poses, VectorBeam, items_of, poses_of, with_cells

_MOST_SLOPE, _MOST_STRAYING = 0.09, 0.1  # The second is a share of the radius, or of the channels.
_CELLS_ASTRAY = 4  # A detector of few cells may stray by so many, RMS.
_FAR = 1e7  # cells, from which a source stands for parallel rays
_STEEPEST_CIRCLING = 0.95  # the sine of the rays' elevation, above which they have no clear azimuth
_RIM_POINTS, _SPARE = 16, 2  # The second is the rows that a cubic reaches.


@dataclass(frozen=True)
class NearestCircle:
    """Tensors keep their gradients to the scan.

    Attributes:
        cone: with an upright detector that faces the axis. Its z counts from `height`.
        radii: each view's distance from the source to the axis.
        slopes: the rise of each view's ray through the axis at `height`, over its run.
        is_mirrored: whether the scan's channels count against the cone's.
        fault: why the scan is not near this circle. If there is one, the cone only gives sizes.
    """

    cone: ConeBeam
    height: Tensor
    radii: Tensor
    slopes: Tensor
    is_parallel: bool
    is_mirrored: bool
    fault: str | None

    @property
    def upright_fan(self) -> Scan:
        if not (self.is_parallel or self.fault):
            return self.cone.fan()
        cone = self.cone
        return ParallelBeam(cone.angles, cone.channels, cone.channel_pitch, cone.offset)

    @property
    def fan(self) -> Scan:
        """A fan that would give a row's data, if need be from a mirror image of the object."""
        fan = self.upright_fan
        return replace(fan, angles=-fan.angles, offset=-fan.offset) if self.is_mirrored else fan

    def lowered(self, grid: VolumeGrid) -> VolumeGrid:
        """Return the grid as the cone sees it."""
        x, y, z = grid.center
        return replace(grid, center=(x, y, z - self.height.item()))


def nearest_circle(scan: VectorBeam) -> NearestCircle:
    """The first item stands for a batch."""
    return _fitted(scan) if learnable_fields(scan) else _kept(scan)


def _fitted(scan: VectorBeam) -> NearestCircle:
    poses = poses_of(items_of(scan)[0])
    rows, channels = scan.rows or 1, scan.channels
    pitches = torch.stack([poses.across.norm(dim=-1).mean(), poses.up.norm(dim=-1).mean()])
    if poses.is_parallel:  # Either way along the rays will do, so take that which is no mirror.
        sense = cross(poses.across, poses.sight)[:, 2:].detach().sign()
        toward = poses.sight * sense.where(sense != 0, 1)
        height, radii = pitches.new_zeros(()), (_FAR * pitches[0].detach()).expand(len(toward))
    else:
        height = poses.source[:, 2].mean()
        toward, radii = pad(height[None], (2, 0)) - poses.source, poses.source[:, :2].norm(dim=-1)
    run = toward[:, :2].norm(dim=-1)
    slopes, forward = toward[:, 2] / run, pad(toward[:, :2] / run[:, None], (0, 1))
    right = torch.stack([forward[:, 1], -forward[:, 0], forward[:, 2]], -1)
    shadow = poses.shadows(pad(height[None], (2, 0))[None])[:, 0]
    signs = torch.stack([vecdot(poses.across, right), poses.up[:, 2]], -1).detach()
    fault = _fault(poses, scan, radii.detach(), slopes.detach(), shadow.detach(), signs)
    if fault:
        return _of_like_size(poses, scan, pitches.detach(), fault)

    signs = signs[0].sign()
    offset, row_offset = -shadow[:, :2].mean(0) * signs
    near, far = radii.mean(), (radii / shadow[:, 2]).mean()
    pitches = pitches * (nearer := (near / far).clamp(min=1))  # A cone's detector is beyond it.
    cone = ConeBeam(
        *(_azimuths(toward), rows, channels, pitches[1], pitches[0], near),
        *(near.maximum(far * nearer), "flat", offset, row_offset),
    )
    return NearestCircle(cone, height, radii, slopes, poses.is_parallel, bool(signs[0] < 0), None)


_kept = lru_cache(maxsize=16)(_fitted)


def _fault(
    poses: Poses, scan: VectorBeam, radii: Tensor, slopes: Tensor, shadow: Tensor, signs: Tensor
) -> str | None:
    steps = torch.stack([poses.across.norm(dim=-1), poses.up.norm(dim=-1)], -1).detach()
    middle, room = shadow[:, :2].mean(0), max(_MOST_STRAYING * scan.channels, _CELLS_ASTRAY)
    # A slab's few rows may be steep, and a whole scan may lie far along z, but not both.
    rises = (normalize(t.detach(), dim=-1)[:, 2].abs() for t in (poses.sight, poses.source))
    holds = {
        "its rays are too steep": torch.minimum(*rises) <= MOST_ROLL,
        "its rays leave the plane of the orbit": slopes.abs() <= _MOST_SLOPE,
        "its source's distance from the z axis varies": (
            (radii / radii.mean() - 1).abs() <= _MOST_STRAYING
        ),
        "its detector is not upright, or does not face the z axis": (
            (signs * signs[0].sign() / steps >= math.cos(MOST_ROLL)) & (shadow[:, 2:] > 0)
        ),
        "its detector does not keep to one place beside the source": (
            (shadow[:, :2] - middle).square().mean(0).sqrt() <= room
        ),
        "the z axis falls beside its detector": middle[0].abs() < (scan.channels - 1) / 2 + 1e-9,
    }
    return next((fault for fault, is_so in holds.items() if not is_so.all()), None)


def _azimuths(toward: Tensor) -> Tensor:
    angles = torch.atan2(-toward[:, 0], toward[:, 1])
    seen = np.array(angles.tolist())
    return within_two_turns(angles + torch.from_numpy(np.unwrap(seen) - seen))


def _of_like_size(poses: Poses, scan: VectorBeam, pitches: Tensor, fault: str) -> NearestCircle:
    """Unless the rays turn once about z, their angles are how far they have swung in all."""
    sight, is_parallel = poses.sight.detach(), poses.is_parallel
    toward = normalize(sight if is_parallel else -poses.source.detach(), dim=-1)
    steps = (angles := _azimuths(toward)).diff()
    turns_once = steps.sum().abs() < math.tau and steps.sign().sum().abs() == len(steps)
    if turns_once and toward[:, 2].abs().max() < _STEEPEST_CIRCLING:
        angles = angles * steps.sum().sign()
    else:
        angles = pad(toward.diff(dim=0).norm(dim=-1).clamp(min=1e-5).cumsum(0), (1, 0))
        angles = angles * (math.tau * (1 - 1 / len(angles)) / angles[-1].clamp(min=1e-5)).clamp(
            max=1
        )
    if not is_parallel:  # Take the cells' widths at the origin.
        pitches = pitches * poses.source.detach().norm(dim=-1).mean() / sight.norm(dim=-1).mean()
    far, zeros = _FAR * pitches[0], torch.zeros_like(angles)
    cone = ConeBeam(angles, scan.rows or 1, scan.channels, pitches[1], pitches[0], far, far)
    return NearestCircle(cone, zeros[0], zeros + far, zeros, is_parallel, False, fault)


def like_fan(scan: VectorBeam, fan: Scan) -> VectorBeam:
    """Return the scan with any channels that were added to its circle's fan."""
    if not (added := fan.channels - scan.channels):
        return scan
    before = round(added / 2 - plain(fan.offset) + nearest_circle(detached(scan)).fan.offset)
    return with_cells(scan, None, range(-before, fan.channels - before))


def spanning_grid(scan: VectorBeam, size: int | None) -> Grid | VolumeGrid:
    """A volume's slices span the part of the z axis that any view sees."""
    circle = nearest_circle(scan := detached(scan))
    plane = circle.upright_fan.default_grid(scan.channels if size is None else size)
    if scan.rows is None:
        return plane
    if circle.fault is None:
        volume = circle.cone.default_grid(plane.shape[0])
        return replace(volume, center=(0.0, 0.0, volume.center[2] + circle.height.item()))
    point, way = poses_of(scan).rays_to(*_outline(scan))
    # Take each ray's height where it comes nearest to the axis, but not far beyond the field.
    along = -vecdot(point[..., :2], way[..., :2]) / way[..., :2].square().sum(-1).clamp(min=1e-30)
    level = -vecdot(point, way) / way.square().sum(-1)
    width = max(scan.shape[0], scan.channels) * plain(circle.cone.row_width)
    nearest = point[..., 2] + level * way[..., 2]
    z = nearest + ((along - level) * way[..., 2]).clamp(-width / 4, width / 4)
    low, high = z.min().item(), z.max().item()
    shape = max(1, round((high - low) / plane.spacing)), *plane.shape
    return VolumeGrid(shape, plane.spacing, center=(0.0, 0.0, round((low + high) / 2, 9)))


def _outline(scan: VectorBeam) -> tuple[list[float], list[float]]:
    """Return the middles of the detector's four sides, as channels and rows."""
    right, top = scan.channels / 2, (scan.rows or 1) / 2
    return [0, 0, -right, right], [-top, top, 0, 0]


def heights_within(scan: VectorBeam, radius: float) -> tuple[Tensor, Tensor]:
    """Bound the z between which each row's rays cross a field: (rows, views) each, in mm.

    Rays that run nearly along z are followed for no more than the field's width.
    """
    rows = scan.shape[0]
    sides = torch.linspace(-0.5, 0.5, 5, dtype=torch.float64, device="cpu") * scan.channels
    ends = []
    for row in -(rows - 1) / 2, (rows - 1) / 2:
        point, way = poses_of(scan).rays_to(sides, 0 * sides + row)
        way = normalize(way, dim=-1)
        run = way[..., :2].norm(dim=-1).clamp(min=1e-9)
        level = -vecdot(point, way)
        nearest = level + (-vecdot(point[..., :2], way[..., :2]) / run**2 - level).clamp(
            -radius, radius
        )
        reach = radius / run.clamp(min=0.5)
        ends.append(
            torch.cat([point[..., 2] + (nearest + n * reach) * way[..., 2] for n in (-1, 1)], -1)
        )
    first, last = (t.reshape(-1, *t.shape[-2:]).movedim(0, 1).flatten(1) for t in ends)
    share = torch.linspace(0, 1, rows, dtype=torch.float64, device="cpu")[:, None, None]
    low, high = first.lerp(last, share).aminmax(dim=-1)
    return low, high


def rows_seeing(scan: VectorBeam, grid: VolumeGrid) -> range:
    """Return the rows of the detector in which any view may see the grid; at least one."""
    rows, turn = scan.shape[0], torch.arange(_RIM_POINTS, dtype=torch.float64, device="cpu")
    radius = grid.radius / math.cos(math.pi / _RIM_POINTS)
    rim = torch.view_as_real(torch.polar(radius + 0 * turn, turn * (math.tau / _RIM_POINTS)))
    z = grid.slice_positions()
    ends = z[0].item() - grid.slice_spacing, z[-1].item() + grid.slice_spacing
    shadows = poses_of(scan).shadows(torch.cat([pad(rim, (0, 1), value=at) for at in ends]))
    if not (shadows[..., 2] > 0).all():
        return range(rows)
    low, high = (t.item() + (rows - 1) / 2 for t in shadows[..., 1].aminmax())
    first = min(max(math.floor(low) - _SPARE, 0), rows - 1)
    return range(first, min(max(math.ceil(high) + _SPARE + 1, first + 1), rows))


def row_seeing(scan: VectorBeam, z: float) -> int:
    """Return the row that comes nearest to seeing this height at the axis, in a typical view."""
    point = torch.tensor([[0, 0, z]], dtype=torch.float64, device="cpu")
    row = poses_of(detached(scan)).shadows(point)[..., 1].nan_to_num(0).median().item()
    return round(min(max(row + (scan.shape[0] - 1) / 2, 0), scan.shape[0] - 1))
