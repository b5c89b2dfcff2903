"""The multi-row helical scan."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchct._checks import count, finite_number, positive_number, rebuilt
from torchct.geometry.grid import centred_indices
from torchct.geometry.scans import FanBeam
from torchct.geometry.values import Beam, learnable_fields, setting


@dataclass(frozen=True, eq=False, repr=False)
class HelicalBeam(Beam):
    """A `FanBeam` with an arc detector of several rows, which moves along z as it turns.

    Data are (..., rows, views, channels). View v is at the angle first_angle + 2 pi v /
    views_per_turn, with its source at z = feed * (v - (views - 1) / 2) / views_per_turn. Row r
    is (r - (rows - 1) / 2) * row_pitch above the source.

    Args:
        views: in all.
        views_per_turn: at least 4.
        channels, channel_pitch, source_to_center, source_to_detector, offset: as for `FanBeam`.
        rows: of the detector.
        row_pitch: mm, at the detector.
        feed: mm along z a turn; negative for the other table direction.
        first_angle: radians.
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

    def __post_init__(self) -> None:
        count("views", self.views, least=2)
        count("views_per_turn", self.views_per_turn, least=4)
        count("rows", self.rows)
        setting(positive_number, "row_pitch", self.row_pitch)
        setting(finite_number, "first_angle", self.first_angle)
        if setting(finite_number, "feed", self.feed) == 0:
            raise ValueError("A feed of 0 is no helix. Use a ConeBeam.")
        self.fan()

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rows, views, channels) of the data."""
        return self.rows, self.views, self.channels

    @property
    def row_width(self) -> float:
        """Of one row at the axis of rotation, mm."""
        return self.row_pitch * self.source_to_center / self.source_to_detector

    @property
    def pitch(self) -> float:
        """The feed over the width of all rows at the axis."""
        return abs(self.feed) / (self.rows * self.row_width)

    def fan(self) -> FanBeam:
        """One turn of one row, seen along z."""
        turn = torch.arange(self.views_per_turn, dtype=torch.float64, device="cpu")
        angles = self.first_angle % math.tau + turn * (math.tau / self.views_per_turn)
        distances = self.source_to_center, self.source_to_detector
        return FanBeam(angles, self.channels, self.channel_pitch, *distances, "arc", self.offset)

    def row_positions(self) -> Tensor:
        """Of each row above the source, at the detector, mm."""
        return centred_indices(self.rows) * self.row_pitch

    def slice_positions(self, spacing: float | None = None) -> Tensor:
        """z (mm) of the slices that the scan covers; by default they are a row's width apart."""
        spacing = self.row_width if spacing is None else positive_number("spacing", spacing)
        return centred_indices(int(2 * z_reach(self) / spacing) + 1) * spacing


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
    """Within this of z = 0, every point of the field is seen from every direction."""
    half_fan, half_travel = half_fan_angle(scan), abs(source_z(scan, 0).item())
    sweep = abs(scan.feed) * ((math.pi + 2 * half_fan) / math.tau + 2 / scan.views_per_turn)
    narrowest = scan.rows * scan.row_width / 2 * (1 - math.sin(half_fan))
    turns = scan.views / scan.views_per_turn
    if half_travel < sweep - narrowest or turns * math.tau < math.pi + 2 * half_fan:
        raise ValueError(f"{turns:.2g} turns are too few to cover a whole slice.")
    return min(half_travel, half_travel - sweep + narrowest)
