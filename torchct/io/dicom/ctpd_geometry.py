"""The scan that a DICOM-CT-PD series describes.

Its x and y are ours, and its angle is ours less pi. Its channels and rows run against ours.
"""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchct._findings import doubt
from torchct.geometry.cone import ConeBeam
from torchct.geometry.helical import HelicalBeam
from torchct.io.dicom.ctpd_files import Tag, Views

_WITHIN = 0.25  # of the step between views, and of a row's width
_MOST_PLACES = 8  # of a flying focal spot
_SAME_PLACE = np.array([2e-5, 0.02, 0.05])  # radians, and mm along z and outwards
_LARGEST_TURN = 0.02  # radians by which a spot is shifted

Namer = Callable[[int], str]


def is_from_ge(views: Views) -> bool:
    return bool(re.match(r"GE\b|GEMS|GENERAL ELECTRIC", views.text(Tag.Manufacturer)))


def view_order(table: np.ndarray) -> np.ndarray:
    """Order the views by rising angle, as a helix needs, even if that is backwards in time."""
    if not (np.isfinite(table["angle"]).all() and np.isfinite(table["z"]).all()):
        raise ValueError("a view lacks its DetectorFocalCenterAngularPosition or AxialPosition")
    counted = np.isfinite(table["instance"]).all() and np.ptp(table["instance"]) > 0
    keys = table["instance"] if counted else table["z"] if np.ptp(table["z"]) else table["angle"]
    order = np.argsort(keys, kind="stable")
    angles = np.unwrap(table["angle"][order])
    return order[::-1] if angles[-1] < angles[0] else order


def scan_of(views: Views, table: np.ndarray, name: Namer) -> tuple[ConeBeam | HelicalBeam, float]:
    """Return the scan of the sorted views, and the table's position where the scan's z is 0."""
    angles, z = np.unwrap(table["angle"]) + math.pi, table["z"]
    cone = _detector(views, angles % math.tau)
    if len(table) == 1:
        return cone, float(z[0])
    if np.ptp(z) < 1e-3 or views.text(Tag.TypeofProjectionData) == "AXIAL":
        return _axial(cone, z, _spot_shifts(views, table["shifts"]))
    per_turn, first_angle = _even_turn(angles, name)
    shifts = _spot_shifts(views, table["shifts"])
    slope, first_z = np.polyfit(np.arange(len(z)), z, 1)
    strays = np.abs(z - first_z - slope * np.arange(len(z)))
    if strays.max() > _WITHIN * cone.row_width:
        if (gaps := np.abs(np.diff(table["instance"]))).max() > per_turn:
            n = int(gaps.argmax())
            raise ValueError(f"{name(n)} and {name(n + 1)} have whole turns missing between them")
        raise ValueError(
            f"the table is {strays.max():.3g} mm from an even feed at {name(strays.argmax())}, and"
            " torchct cannot represent a pitch that varies"
        )
    # A helix's rows are centred on its source, so here the source is shifted instead.
    lift = cone.row_offset * cone.row_pitch
    helix = HelicalBeam(
        *(len(z), per_turn, cone.channels, cone.channel_pitch, cone.rows, cone.row_pitch),
        *(cone.source_to_center, cone.source_to_detector, float(slope * per_turn), cone.offset),
        first_angle=first_angle % math.tau,
        spot_shifts=(shifts - (0, lift, 0)).tolist(),
    )
    return helix, float(z.mean() + lift)


def _detector(views: Views, angles: np.ndarray) -> ConeBeam:
    for tag, value in (Tag.DetectorShape, "CYLINDRICAL"), (Tag.TypeofProjectionGeometry, "FANBEAM"):
        if views.text(tag) not in ("", value):
            raise ValueError(f"its {tag.name} is {views.text(tag)}, and only {value} is read")
    rows, channels = map(views.whole, (Tag.NumberofDetectorRows, Tag.NumberofDetectorColumns))
    column, row = views.reals(Tag.DetectorCentralElement, 2)
    offset = column - (channels + 1) / 2
    if is_from_ge(views) and offset:
        offset = -offset
        doubt(
            "GE's series are reported to count their central channel from the other end, which was"
            f" followed. If edges come out double, state geometry.offset={-offset:g}."
        )
    lengths = (
        *(Tag.DetectorElementAxialSpacing, Tag.DetectorElementTransverseSpacing),
        *(Tag.DetectorFocalCenterRadialDistance, Tag.ConstantRadialDistance),
    )
    height, width, near, far = (views.reals(tag)[0] for tag in lengths)
    row_offset = row - (rows + 1) / 2
    return ConeBeam(angles, rows, channels, height, width, near, far, "arc", offset, row_offset)


def _even_turn(angles: np.ndarray, name: Namer) -> tuple[int, float]:
    """Return the views per turn and the first angle, and refuse uneven views."""
    steps, index = np.diff(angles), np.arange(len(angles))
    usual = np.median(steps)
    if abs(steps[n := np.abs(steps - usual).argmax()] - usual) > usual / 2 or usual <= 0:
        problem = (
            "repeat one angle. Keep one" if steps[n] == 0 else "have views missing between them"
        )
        raise ValueError(f"{name(n)} and {name(n + 1)} {problem}")
    per_turn = round(math.tau / np.polyfit(index, angles, 1)[0])
    strays = angles - index * math.tau / per_turn
    if np.abs(strays - strays.mean()).max() > _WITHIN * usual:
        raise ValueError("its views are not spread evenly over each turn, as a helix's must be")
    return per_turn, float(strays.mean())


def _spot_shifts(views: Views, shifts: np.ndarray) -> np.ndarray:
    """Return one period of the focal spot's shifts."""
    mode = views.text(Tag.FlyingFocalSpotMode) or "FFSNONE"
    if mode != "FFSNONE" and np.isnan(shifts).all(1).any():
        raise ValueError(f"its FlyingFocalSpotMode is {mode}, but a view has no source shifts")
    shifts = np.nan_to_num(shifts)
    # Version 8 of the dictionary swaps the first two. Radians are tiny, and a shift in z is not.
    first, second = np.abs(shifts[:, :2]).max(0)
    if first > _LARGEST_TURN or first < second <= _LARGEST_TURN:
        shifts = shifts[:, [1, 0, 2]]
    for period in range(1, min(_MOST_PLACES, len(shifts)) + 1):
        places = [shifts[n::period] for n in range(period)]
        if all((np.ptp(place, axis=0) <= _SAME_PLACE).all() for place in places):
            return np.array([place.mean(0) for place in places])
    raise ValueError(
        f"its focal spot does not repeat within {_MOST_PLACES} views, as a helix's must"
    )


def _axial(cone: ConeBeam, z: np.ndarray, shifts: np.ndarray) -> tuple[ConeBeam, float]:
    """Return an axial scan, and the table's position where its z is 0.

    A steady shift of the source is, very nearly, a turn and an offset of the detector.
    """
    if np.ptp(z) > _WITHIN * cone.row_width:
        raise ValueError("it is AXIAL at several positions of the table. Give one position's files")
    turn, lift, outwards = shifts[0].tolist()
    if len(shifts) > 1 or abs(outwards) > _SAME_PLACE[2]:
        raise ValueError("it is AXIAL with a flying focal spot, which only a helix can have here")
    beyond = cone.source_to_detector - cone.source_to_center
    return replace(
        cone,
        angles=cone.angles + turn,
        offset=cone.offset + beyond * turn / cone.channel_pitch,
        row_offset=cone.row_offset - lift / cone.row_pitch,
    ), float(z.mean() + lift)
