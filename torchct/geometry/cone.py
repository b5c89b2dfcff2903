"""The circular cone-beam scan."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchct._checks import count, finite_number, positive_number
from torchct.geometry.grid import VolumeGrid, centred_indices
from torchct.geometry.scans import Angles, FanBeam, detector_reach
from torchct.geometry.values import Beam, Length, detached, plain, setting
from torchct.geometry.vector import VectorBeam, poses_of

MOST_ROLL = 0.35  # radians
_SPARE = 2  # rows that a cubic reaches


@dataclass(frozen=True, eq=False, repr=False, init=False)
class ConeBeam(Beam):
    """A `FanBeam` whose detector has rows. The source circles in the plane z = 0.

    Data are (..., rows, views, channels). With a flat detector this is ASTRA's `cone`. Row r meets
    the detector at

        z = (r - (rows - 1) / 2 + row_offset) * row_pitch

    Args:
        angles: a number of views spread over 2 pi, or the views' angles in radians.
        rows: of the detector.
        channels: of the detector.
        row_pitch: mm, at the detector.
        channel_pitch: mm, at the detector.
        source_to_center: mm.
        source_to_detector: mm.
        detector: "flat", or "arc" for a cylinder whose axis passes through the source.
        offset: shift of the detector towards higher channels, in channels.
        row_offset: its shift towards higher rows, in rows.
        roll: radians by which the detector is turned about the central ray, from its channels'
            direction towards +z. The offsets count along its own channels and rows.
    """

    angles: Tensor
    rows: int
    channels: int
    row_pitch: float
    channel_pitch: float
    source_to_center: float
    source_to_detector: float
    detector: str
    offset: float
    row_offset: float
    roll: float

    def __init__(
        self,
        angles: Angles,
        rows: int,
        channels: int,
        row_pitch: Length,
        channel_pitch: Length,
        source_to_center: Length,
        source_to_detector: Length,
        detector: str = "flat",
        offset: Length = 0.0,
        row_offset: Length = 0.0,
        roll: Length = 0.0,
    ) -> None:
        distances = source_to_center, source_to_detector
        self._set(
            **vars(FanBeam(angles, channels, channel_pitch, *distances, detector, offset)),
            rows=count("rows", rows),
            row_pitch=setting(positive_number, "row_pitch", row_pitch),
            row_offset=setting(finite_number, "row_offset", row_offset),
            roll=setting(finite_number, "roll", roll),
        )
        if abs(self.roll) > MOST_ROLL:
            raise ValueError(
                f"roll is in radians, at most {MOST_ROLL} either way, not {plain(self.roll):g}."
                " For a detector on its side, transpose the data."
            )

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rows, views, channels) of the data."""
        return self.rows, len(self.angles), self.channels

    @property
    def full_circle(self) -> bool:
        """Whether the angles go all the way round, so that the views wrap."""
        return self.fan().full_circle

    @property
    def row_width(self) -> float:
        """The width of one row at the axis of rotation, in mm."""
        return self.row_pitch * self.source_to_center / self.source_to_detector

    def fan(self) -> FanBeam:
        """Return the fan-beam scan of one row, seen along z."""
        detector = self.angles, self.channels, self.channel_pitch
        distances = self.source_to_center, self.source_to_detector
        return FanBeam(*detector, *distances, self.detector, self.offset)

    def vectors(self) -> VectorBeam:
        """Return the same scan as a `VectorBeam`, with gradients. The detector must be flat."""
        fan = poses_of(replace(self.fan(), offset=0.0).vectors())
        roll = fan.up.new_zeros(()) + self.roll
        across = fan.across * roll.cos() + fan.up * roll.sin()
        up = (fan.up * roll.cos() - fan.across * roll.sin()) * self.row_pitch / self.channel_pitch
        middle = fan.detector + across * self.offset + up * self.row_offset
        return VectorBeam(
            middle, across, self.channels, source=fan.source, row_step=up, rows=self.rows
        )

    def row_positions(self) -> Tensor:
        """Return each row's distance from the central ray on the detector: mm, float64."""
        return (centred_indices(self.rows) + self.row_offset) * self.row_pitch

    def default_grid(self, size: int | None = None) -> VolumeGrid:
        """Return cubic voxels that span the field at the axis, by default one per channel."""
        scan = detached(self)
        plane = scan.fan().default_grid(scan.channels if size is None else size)
        slices = max(1, round(scan.rows * scan.row_width / plane.spacing))
        middle = scan.row_offset * scan.row_width
        return VolumeGrid((slices, *plane.shape), plane.spacing, center=(0.0, 0.0, middle))


def with_rows(scan: ConeBeam, rows: range) -> ConeBeam:
    """Return the scan of just these rows, which may reach beyond the detector's."""
    shift = (rows.start + rows.stop - scan.rows) / 2
    return replace(scan, rows=len(rows), row_offset=scan.row_offset + shift)


def binned(scan: ConeBeam, size: int) -> ConeBeam:
    """Return the scan with cells binned size x size, dropping any left over at the far ends."""
    return replace(
        scan,
        rows=scan.rows // size,
        channels=scan.channels // size,
        row_pitch=scan.row_pitch * size,
        channel_pitch=scan.channel_pitch * size,
        row_offset=(scan.row_offset - scan.rows % size / 2) / size,
        offset=(scan.offset - scan.channels % size / 2) / size,
    )


def row_at(scan: ConeBeam, z: float) -> int:
    """Return the row that comes nearest to seeing this height at the axis."""
    scan = detached(scan)
    return int((scan.row_positions() * (scan.row_width / scan.row_pitch) - z).abs().argmin())


def slices_seen(scan: ConeBeam, grid: VolumeGrid) -> range:
    """Return the slices whose middles the detector spans at the axis."""
    scan = detached(scan)
    row = grid.slice_positions() / scan.row_width - scan.row_offset
    if not len(seen := (row.abs() <= scan.rows / 2 + 1e-6).nonzero()[:, 0].tolist()):
        low, high = ((scan.row_offset + side * scan.rows / 2) * scan.row_width for side in (-1, 1))
        raise ValueError(
            f"The detector sees from z = {low:.4g} to {high:.4g} mm, and no slice of the grid lies"
            " there. Check row_offset, and the grid's center."
        )
    return range(seen[0], seen[-1] + 1)


def rows_through(scan: ConeBeam, grid: VolumeGrid, margin: float = 0.0) -> range:
    """Return the rows that see the slices' middles ± `margin` mm, even beyond the detector."""
    scan, z = detached(scan), grid.slice_positions()
    radius = min(grid.radius, detector_reach(scan.fan()).max().item())
    ends = z[0].item() - margin, z[-1].item() + margin
    nearness = [scan.source_to_detector / (scan.source_to_center + r) for r in (-radius, radius)]
    heights = [at * near / math.cos(scan.roll) for at in ends for near in nearness]
    # A roll lifts one end of each row, and is undone by interpolation.
    width = (scan.channels / 2 + abs(scan.offset)) * scan.channel_pitch
    spare = 0 if scan.roll == 0 else width * abs(math.tan(scan.roll)) / scan.row_pitch
    rows = [at / scan.row_pitch + (scan.rows - 1) / 2 - scan.row_offset for at in heights]
    return range(math.floor(min(rows) - spare) - _SPARE, math.ceil(max(rows) + spare) + _SPARE + 1)
