"""A measured scan's geometry view by view: its shifts, and where its source's plane lies."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchct._findings import doubt, note
from torchct.corrections.alignment import (
    FEWEST_CELLS,
    FEWEST_VIEWS,
    Alignment,
    alignment,
)
from torchct.corrections.tilts import tilts_in
from torchct.corrections.view_matching import BinnedViews, pooled
from torchct.geometry.cone import ConeBeam
from torchct.geometry.nearest_circle import nearest_circle, row_seeing
from torchct.geometry.scans import ParallelBeam
from torchct.geometry.values import detached
from torchct.geometry.vector import VectorBeam, binned_scan, poses_of, with_rows_along_z, with_views
from torchct.geometry.volumetric import AnyScan, ViewOrder
from torchct.pipeline.inputs.geometry import KnownGeometry
from torchct.pipeline.prepare.centre import check_stated
from torchct.pipeline.prepare.defects import probed_rows
from torchct.pipeline.prepare.turning import Row, check_angles
from torchct.pipeline.stream import Stream

_MOST_SAMPLES, _MOST_CHANNELS, _SAMPLES_READ_AT_ONCE = 1 << 26, 512, 1 << 24
_VIEWS_TRIED, _CHANNELS_TRIED, _FEWEST_ROWS = 32, 64, 8
_STATED_WITHIN = 3  # rows
_UNSURE, _JOLT = 0.3, 0.5  # cells


def check_can_align(scan: AnyScan, geometry: KnownGeometry) -> None:
    if geometry.finds_row_offset and not isinstance(scan, ConeBeam):
        raise ValueError(
            "geometry.row_offset=auto is for a ConeBeam. For other scans, geometry.align=true finds"
            " the tilt of the axis."
        )
    key = "geometry.align" if geometry.aligns else "geometry.row_offset=auto"
    if (geometry.aligns or geometry.finds_row_offset) and (why := why_not_aligned(scan)):
        raise ValueError(f"{key} cannot be used, since {why}. Leave it out.")


def why_not_aligned(scan: AnyScan) -> str | None:
    if not hasattr(scan, "vectors") or str(getattr(scan, "detector", "")) == "arc":
        return "the detector is an arc, and not flat"
    if scan.shape[-2] < FEWEST_VIEWS or scan.channels < FEWEST_CELLS:
        return f"the scan has under {FEWEST_VIEWS} views or {FEWEST_CELLS} channels"
    is_thin = len(scan.shape) == 3 and scan.shape[0] < _FEWEST_ROWS
    return f"the detector has under {_FEWEST_ROWS} rows" if is_thin else None


def jitters(scan: AnyScan) -> bool:
    """Return whether the origin's shadow is known to jump from view to view."""
    if not isinstance(scan, VectorBeam):
        return False
    poses = poses_of(detached(scan))
    places = ViewOrder.of(scan).sort(poses.shadows(poses.up.new_zeros(1, 3))[:, 0, :2])
    return bool(places.diff(2, 0).square().mean() > _JOLT**2)


@torch.no_grad()
def realigned(
    mended: Stream, plain: Stream | None, scan: Any, geometry: KnownGeometry, row_pitch: float
) -> tuple[AnyScan, Alignment | None]:
    """Return the scan with its row offset settled, and what `geometry.align` finds, if it is on.

    Args:
        plain: the data before their corrections, if a few of their views may be read for a check.
        row_pitch: of a stack's slices, which may turn out to move along the axis.
    """
    if not geometry.aligns:
        if geometry.finds_row_offset:
            return with_found_row_offset(mended, scan, geometry), None
        if not (plain and isinstance(scan, ConeBeam) and not why_not_aligned(scan)):
            return _with_row_offset(scan, 0, geometry) if isinstance(scan, ConeBeam) else scan, None
        views = _some_views(plain.quietly(), detached(scan).vectors())
        return _with_row_offset(scan, tilts_in(views, ("tilt",)).tilt, geometry), None

    is_panel = isinstance(scan, ParallelBeam) and mended.count >= _FEWEST_ROWS
    vectors = detached(scan).vectors()
    vectors = with_rows_along_z(vectors, mended.count, row_pitch) if is_panel else vectors
    found = alignment(views := _all_views(mended.quietly(), vectors))
    if not isinstance(scan, VectorBeam):
        _check_once_steady(views, found, geometry)
    if geometry.finds_row_offset:
        scan = _with_row_offset(scan, found.tilts.tilt, geometry)
        found = replace(found, tilts=replace(found.tilts, tilt=0.0))
    _explain(found, has_rows=vectors.rows is not None)
    return scan, found


@torch.no_grad()
def with_found_row_offset(stream: Stream, scan: ConeBeam, geometry: KnownGeometry) -> ConeBeam:
    views = _all_views(stream.quietly(), detached(scan).vectors(), 2 * _CHANNELS_TRIED)
    return _with_row_offset(scan, tilts_in(views, ("tilt",)).tilt, geometry)


def moved_by(found: Alignment, scan: Any, slices: int, row_pitch: float) -> VectorBeam:
    """Return the scan as it was found. A stack that moves along its axis becomes one volume."""
    vectors = scan.vectors()
    if vectors.rows is None and (found.tilts or found.shifts[:, 1].any()):
        vectors = with_rows_along_z(vectors, slices, row_pitch)
    return found.applied(vectors)


def _check_once_steady(views: BinnedViews, found: Alignment, geometry: KnownGeometry) -> None:
    """Check the angles and the offset on a row in the source's plane, or on a stack's busiest."""
    y, circle = views.steadied(slice(None), found.shifts), nearest_circle(views.scan)
    is_cone = views.scan.rows is not None and not circle.is_parallel
    row = row_seeing(views.scan, 0) if is_cone else y.diff().square().sum((1, 2)).argmax()
    centre = check_angles(Row(y[row], is_flat=not found.tilts), circle.fan)
    if centre and not found.tilts:
        unbinned = replace(
            centre, offset=centre.offset * views.size, error=centre.error * views.size
        )
        check_stated(unbinned, circle.fan.offset * views.size, geometry)


def _all_views(stream: Stream, scan: VectorBeam, most: int = _MOST_CHANNELS) -> BinnedViews:
    """Bin the data as they are read, until they are few enough. A stack gives a few slices."""
    if scan.rows is None:
        y = torch.cat([stream.load(n, n + 1).y for n in probed_rows(stream)])
        return BinnedViews(y.detach().cpu().float(), scan)
    size = max(math.prod(scan.shape) / _MOST_SAMPLES, (scan.channels / most) ** 2) ** 0.5
    size = min(math.ceil(size), scan.rows // _FEWEST_ROWS)
    rows = range(scan.rows - scan.rows % size)
    step = max(_SAMPLES_READ_AT_ONCE // (size * math.prod(scan.shape[1:])), 1) * size
    blocks = (stream.load(first, min(first + step, rows.stop)) for first in rows[::step])
    y = torch.cat([_pooled(block.y, size) for block in blocks])
    return BinnedViews(y, binned_scan(scan, size), size)


def _some_views(stream: Stream, scan: VectorBeam) -> BinnedViews:
    (rows, count, channels), order = scan.shape, ViewOrder.of(scan)
    places = torch.arange(tried := min(count, _VIEWS_TRIED), device="cpu") * count // tried
    views = order.sort(torch.arange(count, device="cpu"), 0)[places]
    size = min(math.ceil(channels / _CHANNELS_TRIED), rows // _FEWEST_ROWS)
    planes = [_pooled(stream.during(range(n, n + 1)).load().y, size) for n in views.tolist()]
    return BinnedViews(torch.cat(planes, 1), binned_scan(with_views(scan, views), size), size)


def _pooled(y: Tensor, size: int) -> Tensor:
    return pooled(y.detach().cpu().float(), size, size)


def _with_row_offset(scan: ConeBeam, tilt: float, geometry: KnownGeometry) -> ConeBeam:
    """The data show where the source's plane meets the detector, but not why it lies there."""
    own, size = detached(scan), geometry.binning[0]
    change = -own.source_to_detector * math.tan(tilt) / own.row_pitch
    given, found = (geometry.rows_as_stated(own.row_offset + rows) for rows in (0, change))
    if not geometry.finds_row_offset:
        if geometry.finds_row_sense and 2 * abs(given) > _STATED_WITHIN:
            is_turned = given * found < 0
            _say_which_way(given, is_turned)
            if is_turned:
                scan, given = _raised(scan, -2 * given / size), -given
        if abs(found - given) > _STATED_WITHIN:
            doubt(
                f"The row offset is taken as {given:g}, but the views agree best at {found:.1f}. If"
                " the detector is shifted, pass geometry.row_offset=auto; if the axis is tilted,"
                " geometry.align=true."
            )
        return scan
    if not tilt:
        note("found", f"The data show no other row offset than {given:g}, so that stands.")
        return scan
    note("found", f"The views agree best at a row offset of {found:.1f} rows, which was taken.")
    return _raised(scan, round(own.row_offset + change, 2) - own.row_offset)


def _say_which_way(given: float, is_turned: bool) -> None:
    unsure = "It is not known which way the file counts its central row"
    if is_turned:
        note("found", f"{unsure}. The views fit geometry.row_offset={-given:g}, which was taken.")
    else:
        note(
            "found",
            f"{unsure}. geometry.row_offset={given:g} was taken, since the views do not favour"
            f" {-given:g}.",
        )


def _raised(scan: ConeBeam, rows: float) -> ConeBeam:
    """Add to the row offset. A rolled axis's shadow stays where it was found."""
    own = detached(scan)
    along = rows * math.tan(own.roll) * own.row_pitch / own.channel_pitch
    return replace(scan, row_offset=own.row_offset + rows, offset=scan.offset + along)


def _explain(found: Alignment, has_rows: bool) -> None:
    axes = list(
        zip(("channels", "rows")[: 1 + has_rows], found.shifts.T, found.errors, strict=False)
    )
    if moved := [
        f"{shifts.square().mean().sqrt():.2f} {name} (at most {shifts.abs().max():.2f}, and each to"
        f" about {error:.2f})"
        for name, shifts, error in axes
        if shifts.any()
    ]:
        note(
            "mended",
            f"The views were aligned. Their RMS shifts are {' and '.join(moved)}. Shifts that"
            " would only move the whole object are held at 0.",
        )
    for name, shifts, error in axes:
        if error > _UNSURE:
            outcome = "" if shifts.any() else ", so they were left at 0"
            doubt(f"The data fix the shifts along the {name} only to about {error:.1f}{outcome}.")
    if found.is_cut:
        doubt(
            "The object is wider than the detector, so the views' shifts may be off by some tenths"
            " of a cell, and a slow wobble alone is not seen."
        )
    for angle, where in (found.tilts.tilt, "the source"), (found.tilts.roll, "the higher channels"):
        if angle:
            way = f"{'towards' if angle > 0 else 'away from'} {where}"
            note("mended", f"The axis's top leans by {abs(math.degrees(angle)):.2f} degrees {way}.")
    if not found:
        note("found", "No clear shift or tilt was found, so the geometry stands as it was.")
