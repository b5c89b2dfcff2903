"""The result's grid, and where it lies."""

import math
from typing import Any

from torchct._memory import check_memory
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.helical import HelicalBeam, z_reach
from torchct.geometry.scans import ParallelBeam, Scan, detector_reach
from torchct.geometry.values import detached
from torchct.io.contents import world_of
from torchct.io.placement import Placement, in_world, moved, moved_volume
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.inputs.identify import Subject
from torchct.pipeline.inputs.limits import PIXEL_BYTES, SLICE_BYTES
from torchct.pipeline.stream import VIEWS

_LARGEST_DEFAULT_GRID = 2048


def volume_for(subject: Subject, settings: Settings) -> tuple[VolumeGrid, Placement]:
    """Return the result's slices, and where they lie. A new shape alone keeps the width."""
    scan, fan, shape = subject.scan, subject.orbit.fan, settings.grid.shape
    if subject.orbit.cone is not None:
        volume = _volume(subject, scan, settings)
        if not subject.orbit.why_no_fbp:
            _check_within_field(volume, detached(fan))
        return volume, _placed(volume, subject)
    if settings.grid.center or (isinstance(shape, tuple) and len(shape) == 3):
        raise ValueError(
            "Only a cone takes a VolumeGrid, a grid.center, or three sides. Give the Grid of one"
            " slice, or grid.shape=[rows,columns]; a helix's slices follow helical.slice_spacing."
        )
    own = subject.own_grid or _spanning(fan)
    if isinstance(own, VolumeGrid):
        own = own.plane()
    grid = _resized(own, settings)
    if isinstance(scan, HelicalBeam):
        return (volume := _along_helix(scan, grid, settings)), _placed(volume, subject)
    volume = VolumeGrid((subject.count, *grid.shape), grid.spacing)
    if subject.contents and subject.contents.placement:
        return volume, moved(subject.contents.placement, own, grid)
    pixel = grid.spacing if subject.kind == "phantom" else own.spacing
    placement = Placement.centred(grid, subject.geometry.slice_spacing or pixel)
    return volume, in_world(placement, world_of(subject.contents))


def _along_helix(helix: HelicalBeam, grid: Grid, settings: Settings) -> VolumeGrid:
    spacing = settings.helical.slice_spacing or detached(helix).row_width
    count, cure = int(min(2 * z_reach(helix) / spacing, 1e30)), "Raise helical.slice_spacing"
    check_memory("The slices", (count,), SLICE_BYTES, settings.read.max_gigabytes, cure)
    return VolumeGrid((count + 1, *grid.shape), grid.spacing, spacing)


def _placed(volume: VolumeGrid, subject: Subject) -> Placement:
    contents = subject.contents
    if contents is None or contents.placement is None:
        return in_world(moved_volume(None, volume, volume), world_of(contents))
    own = contents.grid if isinstance(contents.grid, VolumeGrid) else subject.own_grid
    if isinstance(own, VolumeGrid):
        return moved_volume(contents.placement, own, volume)
    return moved_volume(None if subject.orbit.axis == VIEWS else contents.placement, volume, volume)


def _resized(own: Grid, settings: Settings) -> Grid:
    shape = settings.grid.shape or own.shape
    rows, columns = shape[-2:] if isinstance(shape, tuple) else (shape, shape)
    limit = settings.read.max_gigabytes
    check_memory("The grid", (rows, columns), PIXEL_BYTES, limit, "Lower grid.shape")
    spacing = settings.grid.spacing or own.spacing * (max(own.shape) / max(rows, columns))
    return Grid((rows, columns), spacing)


def _volume(subject: Subject, scan: Any, settings: Settings) -> VolumeGrid:
    """Return a cone's volume. Unless their number is stated, its slices span the input's own."""
    own, stated, scan = subject.own_grid, settings.grid, detached(scan)
    if not isinstance(own, VolumeGrid):
        own = scan.default_grid(_side(subject.orbit.fan))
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


def _check_within_field(volume: VolumeGrid, fan: Scan) -> None:
    sides = zip(volume.center, volume.shape[:0:-1], strict=False)
    nearest = math.hypot(*(max(abs(at) - n * volume.spacing / 2, 0) for at, n in sides))
    if nearest >= (field := detector_reach(fan).max().item()):
        raise ValueError(
            f"The grid lies {nearest:.4g} mm from the axis, and the detector sees only to"
            f" {field:.4g} mm. Check grid.center."
        )


def _side(scan: Scan) -> int:
    """Return the default grid's side, which is wider if the axis is near the detector's end."""
    offset = abs(float(detached(scan).offset))
    return scan.channels + 2 * math.ceil(offset) * (scan.full_circle and offset > scan.channels / 8)


def _spanning(scan: Scan) -> Grid:
    if not isinstance(scan, ParallelBeam):
        return scan.default_grid()
    if (side := _side(scan)) <= _LARGEST_DEFAULT_GRID:
        return Grid((side, side), float(scan.channel_pitch))
    return scan.default_grid(_LARGEST_DEFAULT_GRID)
