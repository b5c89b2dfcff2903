"""Scan geometries, each a set of lines x cos(theta) + y sin(theta) = s."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchct._checks import count, finite_number, one_of, positive_number
from torchct.geometry.coverage import Coverage
from torchct.geometry.grid import Grid, centred_indices
from torchct.geometry.values import Beam, Length, is_learnable, plain, setting
from torchct.geometry.vector import VectorBeam

Angles = int | Tensor | Sequence[float] | np.ndarray
AnyArray = TypeVar("AnyArray", Tensor, np.ndarray)
NOT_FLAT = 'A VectorBeam has a flat detector, and this one is an arc. Is it detector="flat"?'


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Scan(Beam):
    """What `FanBeam` and `ParallelBeam` share."""

    angles: Tensor
    channels: int
    channel_pitch: float
    offset: float

    _default_arc: ClassVar[float]

    def __init__(
        self, angles: Angles, channels: int, channel_pitch: Length, offset: Length
    ) -> None:
        self._set(
            angles=_as_angles(angles, self._default_arc),
            channels=count("channels", channels),
            channel_pitch=setting(positive_number, "channel_pitch", channel_pitch),
            offset=setting(finite_number, "offset", offset),
        )
        if abs(self.offset) >= self.channels / 2:
            raise ValueError(
                f"An offset of {plain(self.offset):g} channels puts the axis of rotation beside a"
                f" detector of {self.channels}. The offset counts from the detector's middle."
            )

    @property
    def shape(self) -> tuple[int, int]:
        """(views, channels) of a sinogram."""
        return len(self.angles), self.channels

    @property
    def full_circle(self) -> bool:
        """Whether the angles go all the way round, so that the views wrap."""
        return Coverage.of(self.angles.detach(), math.tau).closed

    def channel_positions(self) -> Tensor:
        """Return the position of each channel k on the detector: (channels,) in mm, float64.

            (k - (channels - 1) / 2 + offset) * channel_pitch

        They count from the central ray.
        """
        return (centred_indices(self.channels) + self.offset) * self.channel_pitch

    def rays(self) -> tuple[Tensor, Tensor]:
        """Return theta (radians) and s (mm) of each ray, each (views, channels), float64."""
        fan_angle, distance = rays_at(self, self.channel_positions())
        return self.angles[:, None] - fan_angle, distance.expand(self.shape)

    def vectors(self) -> VectorBeam:
        """Return the same scan as a `VectorBeam`, with gradients. The detector must be flat."""
        if getattr(self, "detector", "flat") != "flat":
            raise ValueError(NOT_FLAT)
        angles = self.angles.to("cpu", torch.float64)
        right = torch.stack([angles.cos(), angles.sin()], 1)
        ahead, step = right.flip(1) * right.new_tensor([-1, 1]), right * self.channel_pitch
        if not isinstance(self, FanBeam):
            return VectorBeam(step * self.offset, step, self.channels, direction=ahead)
        source = -ahead * self.source_to_center
        middle = source + ahead * self.source_to_detector + step * self.offset
        return VectorBeam(middle, step, self.channels, source=source)

    def default_grid(self, size: int = 512) -> Grid:
        """Return a square grid as wide as the detector appears at the axis of rotation."""
        return Grid((size, size), 2 * detector_reach(self).max().item() / count("size", size))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FanBeam(Scan):
    """A point source and a row of detector channels that turn about the origin.

    Data are (..., views, channels). With a flat detector this is ASTRA's `fanflat`. At angle b,
    channels count along (cos b, sin b), and the source is at

        source_to_center * (sin b, -cos b)

    Args:
        angles: a number of views spread over 2 pi, or the views' angles in radians.
        channels: number of detector channels.
        channel_pitch: distance between channels along the detector, mm.
        source_to_center: mm.
        source_to_detector: mm.
        detector: "arc" (centred on the source) or "flat".
        offset: shift of the detector towards higher channels, in channels.
    """

    source_to_center: float
    source_to_detector: float
    detector: str

    _default_arc = math.tau

    def __init__(
        self,
        angles: Angles,
        channels: int,
        channel_pitch: Length,
        source_to_center: Length,
        source_to_detector: Length,
        detector: str = "arc",
        offset: Length = 0.0,
    ) -> None:
        super().__init__(angles, channels, channel_pitch, offset)
        one_of("detector", detector, ("arc", "flat"))
        self._set(
            source_to_center=setting(positive_number, "source_to_center", source_to_center),
            source_to_detector=setting(positive_number, "source_to_detector", source_to_detector),
            detector=detector,
        )
        if self.source_to_detector < self.source_to_center:
            raise ValueError(
                f"source_to_detector ({source_to_detector} mm) is less than source_to_center"
                f" ({source_to_center} mm). Measure both from the source."
            )
        half_fan = widest_fan_angle(self)
        if half_fan >= math.radians(80):
            raise ValueError(
                f"The fan would open by {2 * math.degrees(half_fan):.0f} degrees (the limit is"
                " 160). Check that channel_pitch and the distances are all in mm."
            )


@dataclass(frozen=True, eq=False, repr=False, init=False)
class ParallelBeam(Scan):
    """Parallel rays. At angle b channels count along (cos b, sin b), as in ASTRA's `parallel`.

    Args:
        angles: a number of views spread over pi, or the views' angles in radians.
        channels: number of detector channels.
        channel_pitch: distance between channels, mm.
        offset: shift of the detector towards higher channels, in channels.
    """

    _default_arc = math.pi

    def __init__(
        self, angles: Angles, channels: int, channel_pitch: Length = 1.0, offset: Length = 0.0
    ) -> None:
        super().__init__(angles, channels, channel_pitch, offset)


def rays_at(scan: Scan, position: Tensor) -> tuple[Tensor, Tensor]:
    """Return the fan angle and the distance s of the rays to these places on the detector."""
    if not isinstance(scan, FanBeam):
        return torch.zeros_like(position), position
    ratio = position / scan.source_to_detector
    fan_angle = ratio if scan.detector == "arc" else ratio.atan()
    return fan_angle, scan.source_to_center * fan_angle.sin()


def fan_angles(scan: Scan) -> Tensor:
    """Return the angle between each channel's ray and the central ray."""
    return rays_at(scan, scan.channel_positions())[0]


def detector_edges(scan: Scan) -> Tensor:
    """Return where the detector begins and ends, in mm."""
    sides = torch.tensor([-0.5, 0.5], dtype=torch.float64, device="cpu")
    return (sides * scan.channels + scan.offset) * scan.channel_pitch


def detector_reach(scan: Scan) -> Tensor:
    """Return how far from the axis the rays to the detector's two ends pass, in mm."""
    return rays_at(scan, detector_edges(scan))[1].abs()


def widest_fan_angle(scan: Scan) -> float:
    return rays_at(scan, detector_edges(scan))[0].abs().max().item()


def _as_angles(angles: Angles, default_arc: float) -> Tensor:
    if isinstance(angles, numbers.Integral):
        views = count("The number of angles", angles)
        return torch.arange(views, dtype=torch.float64, device="cpu") * (default_arc / views)
    if isinstance(angles, Tensor):
        if is_learnable("angles", angles):
            _as_angles(angles.detach(), default_arc)
            return angles
        angles = angles.tolist()
    try:
        radians = torch.from_numpy(np.array(angles, dtype=np.float64))
    except (TypeError, ValueError):
        radians = torch.empty(0)
    if radians.ndim != 1 or len(radians) == 0 or not radians.isfinite().all():
        raise ValueError("angles must be a number of views, or a flat list of finite radians.")
    if radians.abs().max() > 2 * math.tau + 1e-3:
        raise ValueError(
            f"The angles reach {radians.abs().max():.4g}, which looks like degrees. Convert them to"
            " radians; radians that really span more than two turns can be taken modulo 2 pi."
        )
    return radians


def within_two_turns(angles: AnyArray) -> AnyArray:
    """Wrap radians that go further, since a scan would take them for degrees."""
    return angles if abs(angles).max() <= 2 * math.tau else angles % math.tau
