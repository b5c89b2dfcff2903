"""The rays from each place of a focal spot to a detector that does not move with it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchct.geometry.scans import FanBeam, rays_at


class Spot(NamedTuple):
    """A shift of the source: radians about the axis, mm along z, and mm away from the axis."""

    angle: float = 0.0
    z: float = 0.0
    outwards: float = 0.0


STEADY = Spot()


class Sight(NamedTuple):
    """Rays within the plane, in radians and mm.

    Attributes:
        angle: to the central ray of the unshifted source.
        beside: the distance s at which each passes the axis.
        depth, length: from the source to there, and to the detector.
    """

    angle: Tensor
    beside: Tensor
    depth: Tensor
    length: Tensor


def spots_of(scan: Any) -> list[Spot]:
    """Return the places of the focal spot. View v uses number v modulo their count."""
    return [Spot(*shift) for shift in getattr(scan, "spot_shifts", ())] or [STEADY]


def sight_to(fan: FanBeam, spot: Spot, position: Tensor) -> Sight:
    """Return the rays from the spot to places on the detector, which are given in mm along it."""
    own, (right, ahead) = rays_at(fan, position)[0], _displacement(fan, spot)
    reach = fan.source_to_detector / (own.cos() if fan.detector == "flat" else 1)
    x, y = reach * own.sin() - right, reach * own.cos() - ahead
    angle, radius = torch.atan2(x, y), fan.source_to_center + spot.outwards
    to_axis = angle + spot.angle
    return Sight(angle, radius * to_axis.sin(), radius * to_axis.cos(), torch.hypot(x, y))


def place_on_arc(fan: FanBeam, spot: Spot, beside: Tensor) -> Tensor:
    """Return where rays that pass the axis at these distances meet an arc, in mm along it."""
    right, ahead = _displacement(fan, spot)
    angle = (beside / (fan.source_to_center + spot.outwards)).clamp(-1, 1).asin() - spot.angle
    miss = right * angle.cos() - ahead * angle.sin()  # of the arc's centre
    return fan.source_to_detector * (angle + (miss / fan.source_to_detector).asin())


def _displacement(fan: FanBeam, spot: Spot) -> tuple[float, float]:
    """Return the spot's shift along the channels and towards the detector, in mm."""
    radius = fan.source_to_center + spot.outwards
    return radius * math.sin(spot.angle), fan.source_to_center - radius * math.cos(spot.angle)
