"""The multi-row helical scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchct._checks import count, finite_number, positive_number, rebuilt
from torchct.geometry.grid import centred_indices
from torchct.geometry.scans import FanBeam
from torchct.geometry.values import Beam, learnable_fields, plain, setting

_MOST_SPOT_SHIFT = 0.03  # of the radius


@dataclass(frozen=True, eq=False, repr=False)
class HelicalBeam(Beam):
    """A `FanBeam` with an arc detector of several rows, which moves along z as it turns.

    Data are (..., rows, views, channels). For view v and row r:

        angle = first_angle + 2 pi v / views_per_turn
        the source's z = feed * (v - (views - 1) / 2) / views_per_turn
        the row's height above it = (r - (rows - 1) / 2) * row_pitch

    Args:
        views: in all.
        views_per_turn: at least 4.
        channels: of the detector.
        channel_pitch: mm, at the detector.
        rows: of the detector.
        row_pitch: mm, at the detector.
        source_to_center: mm.
        source_to_detector: mm.
        feed: mm along z a turn; negative for the other table direction.
        offset: shift of the detector towards higher channels, in channels.
        first_angle: radians.
        spot_shifts: of a flying focal spot, (radians, mm along z, mm outwards) for each of its
            places. View v takes number v modulo their count. The detector does not move with it.
    """

    views: int
    views_per_turn: int
    channels: int
    channel_pitch: float
    rows: int
    row_pitch: float
    source_to_center: float
    source_to_detector: float
    feed: float
    offset: float = 0.0
    first_angle: float = 0.0
    spot_shifts: Sequence[Sequence[float]] = ()

    def __post_init__(self) -> None:
        self._set(
            views=count("views", self.views, least=2),
            views_per_turn=count("views_per_turn", self.views_per_turn, least=4),
            rows=count("rows", self.rows),
            row_pitch=setting(positive_number, "row_pitch", self.row_pitch),
            first_angle=setting(finite_number, "first_angle", self.first_angle),
            feed=setting(finite_number, "feed", self.feed),
        )
        if self.feed == 0:
            raise ValueError("A feed of 0 is no helix. Use a ConeBeam.")
        self._set(**{name: value for name, value in vars(self.fan()).items() if name in vars(self)})
        # A steady spot is left out of vars(scan), which users save as settings.
        if shifts := _checked_shifts(self, vars(self).pop("spot_shifts")):
            self._set(spot_shifts=shifts)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rows, views, channels) of the data."""
        return self.rows, self.views, self.channels

    @property
    def row_width(self) -> float:
        """The width of one row at the axis of rotation, in mm."""
        return self.row_pitch * self.source_to_center / self.source_to_detector

    @property
    def pitch(self) -> float:
        """The feed over the width of all rows at the axis."""
        return abs(self.feed) / (self.rows * self.row_width)

    def fan(self) -> FanBeam:
        """Return the fan-beam scan of one turn of one row, seen along z."""
        turn = torch.arange(self.views_per_turn, dtype=torch.float64, device="cpu")
        angles = self.first_angle % math.tau + turn * (math.tau / self.views_per_turn)
        distances = self.source_to_center, self.source_to_detector
        return FanBeam(angles, self.channels, self.channel_pitch, *distances, "arc", self.offset)

    def row_positions(self) -> Tensor:
        """Return each row's height above the source, at the detector, in mm."""
        return centred_indices(self.rows) * self.row_pitch

    def slice_positions(self, spacing: float | None = None) -> Tensor:
        """Return the z (mm) of the slices that are covered, by default a row's width apart."""
        spacing = self.row_width if spacing is None else positive_number("spacing", spacing)
        return centred_indices(int(2 * z_reach(self) / spacing) + 1) * spacing


def _checked_shifts(scan: HelicalBeam, given: object) -> tuple[tuple[float, ...], ...]:
    try:
        shifts = [tuple(finite_number("", v) for v in spot) for spot in given]  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        shifts = [()]
    if any(len(spot) != 3 for spot in shifts) or len(shifts) > scan.views:
        raise ValueError(
            "spot_shifts must list (radians, mm along z, mm outwards) for each place of the focal"
            " spot, as plain numbers."
        )
    height = max(2, scan.rows / 4) * plain(scan.row_pitch)
    limits = _MOST_SPOT_SHIFT, height, _MOST_SPOT_SHIFT * plain(scan.source_to_center)
    for spot in shifts:
        if any(abs(shift) > limit for shift, limit in zip(spot, limits, strict=True)):
            raise ValueError(
                f"The focal spot's shift {spot} is beyond the limits of {limits[0]} radians,"
                f" {limits[1]:.3g} mm along z and {limits[2]:.3g} mm outwards. Check their order."
            )
    return tuple(shifts) if any(map(any, shifts)) else ()


def with_views(scan: HelicalBeam, views: range) -> tuple[HelicalBeam, float]:
    """Return the scan of just these views, and the z of its origin in the whole scan."""
    first_angle = scan.first_angle + math.tau * views.start / scan.views_per_turn
    shifts, first = tuple(scan.spot_shifts), views.start % max(1, len(scan.spot_shifts))
    shifts = (shifts[first:] + shifts[:first])[: len(views)]
    part = replace(scan, views=len(views), first_angle=first_angle, spot_shifts=shifts)
    return part, source_z(scan, (views.start + views.stop - 1) / 2).item()


def views_near(scan: HelicalBeam, z: Tensor) -> range:
    """Return the views that an analytic method needs for the slices at z."""
    half_fan, per_view = half_fan_angle(scan), scan.feed / scan.views_per_turn
    beam = (scan.rows + 1) / 2 * scan.row_width * (1 + math.sin(half_fan))
    turn = abs(scan.feed) / math.tau
    reach = max(beam + 2 * half_fan * turn, (math.pi + 2 * half_fan) * turn)
    ends = torch.stack([z.min() - reach, z.max() + reach]) / per_view + (scan.views - 1) / 2
    spare = 4 + len(scan.spot_shifts)
    return range(max(0, int(ends.min()) - spare), min(scan.views, int(ends.max()) + 1 + spare))


def checked_helix(scan: HelicalBeam) -> HelicalBeam:
    if not isinstance(scan := rebuilt(scan, HelicalBeam), HelicalBeam):
        raise TypeError(f"scan must be a HelicalBeam, not {type(scan).__name__}.")
    if learned := list(learnable_fields(scan)):
        raise ValueError(f"Only a Projector passes gradients to a helix. Detach its {learned[0]}.")
    return scan


def source_z(scan: HelicalBeam, view: Tensor | float) -> Tensor:
    from_middle = torch.as_tensor(view, dtype=torch.float64) - (scan.views - 1) / 2
    return from_middle * (scan.feed / scan.views_per_turn)


def half_fan_angle(scan: HelicalBeam) -> float:
    return (scan.channels / 2 + abs(scan.offset)) * scan.channel_pitch / scan.source_to_detector


def z_reach(scan: HelicalBeam) -> float:
    """Return the distance from z = 0 within which the whole field is seen from all directions."""
    half_fan, half_travel = half_fan_angle(scan), abs(source_z(scan, 0).item())
    sweep = abs(scan.feed) * ((math.pi + 2 * half_fan) / math.tau + 2 / scan.views_per_turn)
    narrowest = scan.rows * scan.row_width / 2 * (1 - math.sin(half_fan))
    turns = scan.views / scan.views_per_turn
    if half_travel < sweep - narrowest or turns * math.tau < math.pi + 2 * half_fan:
        raise ValueError(f"{turns:.2g} turns are too few to cover a whole slice.")
    return min(half_travel, half_travel - sweep + narrowest)
