"""A measured scan's steps in order: take the log, mend its defects, and check its geometry."""

import math
from dataclasses import replace
from functools import singledispatch
from typing import Any

import torch

from torchct._findings import note
from torchct.corrections.alignment import Alignment
from torchct.geometry.cone import binned, row_at
from torchct.geometry.nearest_circle import nearest_circle, row_seeing
from torchct.geometry.values import detached
from torchct.geometry.vector import VectorBeam, binned_scan, poses_of
from torchct.geometry.volumetric import AnyScan
from torchct.io.contents import is_stored_by_view, stated_motion
from torchct.io.motion import posed
from torchct.methods.open_regions import channel_width
from torchct.pipeline.config.sections import Correct
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.inputs.grids import volume_for
from torchct.pipeline.inputs.identify import Subject
from torchct.pipeline.inputs.read import Source
from torchct.pipeline.orbit import Circle, Helix, Orbit, PosedCone, PosedStack, orbit_of
from torchct.pipeline.prepare.alignment import (
    check_can_align,
    jitters,
    moved_by,
    realigned,
    why_not_aligned,
    with_found_row_offset,
)
from torchct.pipeline.prepare.angles import closed_if_repeated, say_assumed_step
from torchct.pipeline.prepare.binning import binned_noise, binned_stream
from torchct.pipeline.prepare.centre import aligned, other_rows, tilt
from torchct.pipeline.prepare.dead_cells import without_dead_cells
from torchct.pipeline.prepare.defects import (
    Axis,
    once_aligned,
    outliers,
    roughly_mended,
    with_pilot,
    without_shared_drift,
)
from torchct.pipeline.prepare.dose import with_dose
from torchct.pipeline.prepare.flats import has_flats
from torchct.pipeline.prepare.helix import (
    check_helix,
    lasting_bad_cells,
    probed,
    views_blocked_in_all_rows,
    with_pilot_turn,
)
from torchct.pipeline.prepare.motion import steadied
from torchct.pipeline.prepare.readings import filled, line_integrals
from torchct.pipeline.prepare.roll import aligned_cone
from torchct.pipeline.prepare.saturation import continued_into_saturation, without_saturated
from torchct.pipeline.prepare.shadows import unshaded
from torchct.pipeline.prepare.turning import Row
from torchct.pipeline.setup import Setup
from torchct.pipeline.stream import Stream

# The stream with its mending, the orbit that fits the data, and the offset if that was found.
_Mended = tuple[Stream, Orbit, float | None]


def correct(source: Source, subject: Subject, settings: Settings) -> tuple[Setup, Stream]:
    contents, from_counts = subject.contents, subject.kind == "counts"
    assert contents is not None
    check_can_align(subject.scan, subject.geometry)
    stream, noise = line_integrals(source, subject, settings)
    plain, stream = stream.then(filled), stream.then(continued_into_saturation)
    if subject.orbit.has_depth:
        stream = without_dead_cells(stream, bool(settings.correct.cells), from_counts)
    if (size := settings.read.binning) > 1:
        subject = _binned(subject, size)
        stream, plain = (binned_stream(cells, size, contents.shape) for cells in (stream, plain))
        noise = noise and binned_noise(noise, size, contents.shape[-1])
    if from_counts and not has_flats(source, contents):
        stream = unshaded(stream, settings.correct, subject.orbit, bool(source.flats))
    pitch = subject.geometry.slice_spacing or channel_width(subject.orbit.fan)
    # A job on some slices reads only their rows, unless it must settle what all jobs share.
    is_checked = settings.slices is None or subject.geometry.finds_row_sense
    by_view = plain if is_checked and is_stored_by_view(contents) else None
    circle, offset = None, None
    if (motion := stated_motion(contents)) and not isinstance(subject.scan, VectorBeam):
        departure = replace(motion.departure, shifts=motion.departure.shifts / size)
        circle, offset = _centred(subject, stream, departure)
        geometry = replace(
            subject.geometry, settings=replace(subject.geometry.settings, row_offset=0)
        )
        subject = replace(
            subject, scan=posed(circle, departure, stream.count, pitch), geometry=geometry
        )
    # A jolted view would pass for a blocked one.
    is_jolted = subject.geometry.aligns or jitters(subject.scan)
    mending = _if_stated(settings.correct, "views") if is_jolted else settings.correct
    stream, orbit, found = _mended(subject.orbit, stream, subject, mending)
    scan, alignment = realigned(stream, by_view, orbit.scan, subject.geometry, pitch)
    # A scan's grid is that of its circle, wherever its views turn out to lie.
    volume, placement = volume_for(replace(subject, scan=circle or scan), settings)
    if (alignment or circle) and len((circle or scan).shape) == 2:
        volume = replace(volume, slice_spacing=pitch)
    if alignment:
        orbit = orbit_of(moved_by(alignment, scan, stream.count, pitch), stream.count)
    else:
        orbit = replace(orbit, scan=scan)
    setup = replace(
        Setup.of(orbit, volume, placement, settings, noise=noise, from_counts=from_counts),
        offset=offset if circle else found,
        alignment=alignment,
        may_be_aligned=alignment is None and not why_not_aligned(scan),
        uncorrected=plain.quietly(),
    )
    return (setup, stream) if from_counts else with_dose(setup, stream, contents)


def _centred(
    subject: Subject, stream: Stream, departure: Alignment
) -> tuple[AnyScan, float | None]:
    """Return the circle from which the views depart, as the data show it, and any offset found."""
    steady, off = (
        steadied(stream, departure.shifts),
        Correct(**dict.fromkeys(vars(Correct()), False)),
    )
    _, orbit, offset = _mended(subject.orbit, steady, subject, off)
    if subject.geometry.finds_row_offset:
        return with_found_row_offset(steady, orbit.scan, subject.geometry), offset
    return orbit.scan, offset


def _if_stated(settings: Correct, *names: str) -> Correct:
    left: dict[str, Any] = {name: False for name in names if getattr(settings, name) == "auto"}
    return replace(settings, **left)


def _binned(subject: Subject, size: int) -> Subject:
    scan: Any = subject.scan
    if subject.orbit.cone is None or size > min(scan.rows, scan.channels):
        raise ValueError("read.binning is for a cone, with at least that many rows and channels.")
    geometry = replace(subject.geometry, binning=(size, scan.channels % size, scan.rows % size))
    scan = binned_scan(scan, size) if isinstance(scan, VectorBeam) else binned(scan, size)
    return replace(subject, scan=scan, geometry=geometry)


@singledispatch
def _mended(orbit: Orbit, stream: Stream, subject: Subject, settings: Correct) -> _Mended:
    """Mend and align a stack of slices. Each other orbit registers its own steps."""
    scan, geometry = orbit.scan, subject.geometry
    if geometry.beam == "fan" and stream.count > 1:
        note(
            "found",
            "The rows were taken as separate fans. If they are a flat panel's, that is wrong away"
            " from the middle: state geometry.beam=cone and geometry.row_pitch.",
        )
    stream = with_pilot(stream)
    rough = roughly_mended(stream, scan)
    y = rough.middle().y[0]
    scan = closed_if_repeated(y, scan, geometry)
    scan, is_found = aligned(Row(y), other_rows(rough), scan, geometry)
    say_assumed_step(scan, geometry)
    follows = geometry.finds_offset and stream.count > 1 and settings.tilt
    untilt = tilt(rough, scan, force=settings.tilt is True) if follows else None
    axis = Axis.of(scan, -untilt.slope, untilt.pilot) if untilt else Axis.of(scan)
    stream = stream.then(outliers(settings, scan, axis), once_aligned(settings, scan, axis))
    stream = stream.then(without_saturated, *[untilt] if untilt else [])
    return stream, replace(orbit, scan=scan), float(scan.offset) if is_found else None


@_mended.register
def _mended_cone(orbit: Circle, stream: Stream, subject: Subject, settings: Correct) -> _Mended:
    cone, geometry = orbit.scan, subject.geometry
    # Only in the source's plane are opposite rays the same line.
    raw = with_pilot(replace(stream, best_row=row_at(cone, 0)))
    rough = roughly_mended(raw, cone)
    if geometry.whole is None:
        cone = closed_if_repeated(rough.middle().y[0], cone, geometry)
    cone, is_found = aligned_cone(raw.quietly(), rough, cone, geometry)
    say_assumed_step(cone, geometry)
    offset = geometry.as_stated(float(cone.offset)) if is_found else None
    fixed = detached(cone)
    slope = math.tan(fixed.roll) * fixed.row_pitch / fixed.channel_pitch
    axis = Axis.of(fixed, slope, (fixed.rows - 1) / 2 - fixed.row_offset)
    return _as_a_panel(raw, cone, axis, settings), replace(orbit, scan=cone), offset


def _as_a_panel(stream: Stream, scan: AnyScan, axis: Axis | None, settings: Correct) -> Stream:
    stream = stream.then(outliers(replace(settings, drift=False), scan, axis))
    stream = without_shared_drift(stream, settings, scan)
    return stream.then(once_aligned(settings, scan, axis), without_saturated)


@_mended.register
def _mended_posed(
    orbit: PosedCone | PosedStack, stream: Stream, subject: Subject, settings: Correct
) -> _Mended:
    """Its geometry stands as it is given. Most corrections lean on a circle's smooth sinograms."""
    scan = detached(orbit.scan)
    if fault := orbit.why_no_fbp:
        note(
            "found",
            f"The orbit is no circle: {fault}. So it has no true FBP, and stripes, zingers, drift,"
            " blocked views and hardening are sought only if their correct keys are true.",
        )
        settings = _if_stated(settings, "cells", "zingers", "views", "drift", "stripes")
        return _as_a_panel(with_pilot(stream), scan, None, settings), orbit, None
    height = nearest_circle(scan).height.item()
    points = torch.tensor([[0, 0, height], [0, 0, height + 1]], dtype=torch.float64, device="cpu")
    (left, low, _), (right, high, _) = poses_of(scan).shadows(points).mean(0).tolist()
    axis = Axis.of(scan, (right - left) / (high - low), low + (stream.count - 1) / 2)
    stream = replace(stream, best_row=row_seeing(scan, height)) if orbit.has_depth else stream
    return _as_a_panel(with_pilot(stream), scan, axis, settings), orbit, None


@_mended.register
def _mended_helix(helix: Helix, stream: Stream, subject: Subject, settings: Correct) -> _Mended:
    if subject.geometry.settings.offset == "auto":
        raise ValueError("The offset of a helical scan cannot be found. State geometry.offset.")
    scan = detached(helix.scan)
    helix = with_pilot_turn(helix, stream)
    check_helix(helix, probe := probed(helix, stream, settings))
    cells = lasting_bad_cells(helix, probe, settings)
    others = outliers(replace(settings, cells=False, views=False), scan, axis := Axis.of(scan))
    stream = stream.then(cells, views_blocked_in_all_rows(settings, scan), others)
    return stream.then(once_aligned(settings, scan, axis), without_saturated), helix, None
