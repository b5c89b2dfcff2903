"""The result's grid, and where it lies."""

import math

from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.scans import ParallelBeam, Scan
from torchct.geometry.values import detached
from torchct.io.placement import Placement, moved
from torchct.pipeline.identify import Subject
from torchct.pipeline.limits import PIXEL_BYTES, SLICE_BYTES, check_memory
from torchct.pipeline.settings import Settings

_LARGEST_DEFAULT_GRID = 2048


def frame(subject: Subject, settings: Settings) -> tuple[Grid, VolumeGrid | None, Placement]:
    """A slice's grid, a cone's volume, and the place. A new shape alone keeps the width."""
    if subject.cone:
        volume = _volume(subject, subject.cone, settings)
        x, y, _ = volume.center
        z = volume.slice_positions()[0].item()
        placement = Placement.centred(volume.plane(), volume.slice_spacing, z)
        placement.affine[:2, 3] += x, -y
        return volume.plane(), volume, placement
    shape = settings.grid.shape
    if settings.grid.center or (isinstance(shape, tuple) and len(shape) == 3):
        raise ValueError(
            "Only a cone takes a grid.center, or three sides. Give grid.shape=[rows,columns]."
        )
    own = subject.own_grid or _spanning(subject.turn)
    if isinstance(own, VolumeGrid):
        own = own.plane()
    grid = _resized(own, settings)
    if subject.contents and subject.contents.placement:
        return grid, None, moved(subject.contents.placement, own, grid)
    pixel = grid.spacing if subject.kind == "phantom" else own.spacing
    return grid, None, Placement.centred(grid, subject.geometry.settings.slice_spacing or pixel)


def _resized(own: Grid, settings: Settings) -> Grid:
    shape = settings.grid.shape or own.shape
    rows, columns = shape[-2:] if isinstance(shape, tuple) else (shape, shape)
    limit = settings.read.max_gigabytes
    check_memory("The grid", (rows, columns), PIXEL_BYTES, limit, "Lower grid.shape")
    spacing = settings.grid.spacing or own.spacing * (max(own.shape) / max(rows, columns))
    return Grid((rows, columns), spacing)


def _volume(subject: Subject, scan: ConeBeam, settings: Settings) -> VolumeGrid:
    """Unless their number is stated, the slices span what the input's own do."""
    own, stated, scan = subject.own_grid, settings.grid, detached(scan)
    if not isinstance(own, VolumeGrid):
        own = scan.default_grid(_side(scan.fan()))
    elif (size := settings.read.binning) > 1 and not subject.is_simulated:
        shape = (max(1, side // size) for side in own.shape)
        own = VolumeGrid(shape, own.spacing * size, own.slice_spacing * size, own.center)
    plane = _resized(own.plane(), settings)
    thickness = stated.slice_spacing or subject.geometry.settings.slice_spacing
    thickness = thickness or own.slice_spacing * (plane.spacing / own.spacing)
    slices = max(1, round(min(own.shape[0] * own.slice_spacing / thickness, 1e30)))
    if isinstance(stated.shape, tuple) and len(stated.shape) == 3:
        slices = stated.shape[0]
    check_memory("The slices", (slices,), SLICE_BYTES, settings.read.max_gigabytes, "Take fewer")
    return VolumeGrid((slices, *plane.shape), plane.spacing, thickness, stated.center or own.center)


def _side(scan: Scan) -> int:
    """With the axis near one end, a whole turn sees nearly twice the detector's width."""
    offset = abs(float(detached(scan).offset))
    return scan.channels + 2 * math.ceil(offset) * (scan.full_circle and offset > scan.channels / 8)


def _spanning(scan: Scan) -> Grid:
    if isinstance(scan, ParallelBeam) and (side := _side(scan)) <= _LARGEST_DEFAULT_GRID:
        return Grid((side, side), float(scan.channel_pitch))
    return scan.default_grid(_LARGEST_DEFAULT_GRID if isinstance(scan, ParallelBeam) else 512)
