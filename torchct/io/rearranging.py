"""Reading a scan another way: with its pictures flipped, or only some of its views."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import VolumeGrid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import FanBeam, ParallelBeam
from torchct.geometry.volumetric import with_views
from torchct.io.contents import Contents, Motion
from torchct.io.motion import moved


def flipped(contents: Contents, names: Collection[str]) -> Contents:
    """Reverse the "rows" or "channels". The file's flats, centre and shifts go with them."""
    across, up = (-1 if name in names else 1 for name in ("channels", "rows"))
    rows, _, channels = (None, *contents._order())[-3:]
    if up < 0 and rows is None:
        raise ValueError("read.flip=[rows] is for a detector with rows, and the input has one.")
    axes: set[Any] = {axis for axis, sign in ((rows, up), (channels, across)) if sign < 0}
    last = [axis for axis, sign in ((-2, up), (-1, across)) if sign < 0]
    fields: dict[str, Any] = {name: getattr(contents, name) for name in ("flats", "darks")}
    contents = replace(
        contents,
        scan=_mirrored(contents.scan, across, up),
        _flips=tuple(sorted(axes.symmetric_difference(contents._flips))),
        # Whoever flips has said how the sample lies, so its exports keep the scanner's x, y and z.
        _world=np.eye(4) if contents._world is None else contents._world,
        **{
            k: t.flip([n for n in last if -n <= t.ndim]) for k, t in fields.items() if t is not None
        },
    )
    if isinstance(grid := contents.grid, VolumeGrid) and isinstance(contents.scan, ConeBeam):
        contents = replace(
            contents, grid=replace(grid, center=(*grid.center[:2], up * grid.center[2]))
        )
    if (motion := contents._motion) is None:
        return contents
    shifts, tilts = motion.departure.shifts, motion.departure.tilts
    departure = replace(
        motion.departure,
        shifts=shifts * torch.tensor([across, up], device="cpu"),
        tilts=replace(tilts, tilt=up * tilts.tilt),
    )
    return moved(contents, Motion(_mirrored(motion.circle, across, up), departure))


def _mirrored(scan: Any, across: int, up: int) -> Any:
    """A helix and a list of vectors say where each cell lies, so only their data are flipped."""
    if isinstance(scan, ConeBeam):
        scan = replace(scan, row_offset=up * scan.row_offset, roll=across * up * scan.roll)
    is_circle = isinstance(scan, ConeBeam | FanBeam | ParallelBeam)
    return replace(scan, offset=across * scan.offset) if is_circle else scan


def during(contents: Contents, views: range) -> Contents:
    """Keep these views, with their part of the file's geometry."""
    own = slice(views.start, views.stop)
    angles = None if contents.angles is None else contents.angles[own]
    if (scan := contents.scan) is not None and scan.shape[-2] != contents.shape[-2]:
        return replace(contents, _views=own)  # The misfit is reported later.
    contents = replace(contents, angles=angles, _views=own)
    if motion := contents._motion:
        departure = replace(motion.departure, shifts=motion.departure.shifts[own])
        return moved(contents, Motion(with_views(motion.circle, views)[0], departure))
    if scan is None:
        return contents
    part, z = with_views(scan, views)
    if isinstance(scan, HelicalBeam) and isinstance(grid := contents.grid, VolumeGrid):
        # The file's place is that of its grid, which stays where it is as the origin moves.
        grid = replace(grid, center=(*grid.center[:2], grid.center[2] - z))
        contents = replace(contents, grid=grid)
    return replace(contents, scan=part)
