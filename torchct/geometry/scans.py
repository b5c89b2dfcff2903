"""Scan geometries, each a set of lines x cos(theta) + y sin(theta) = s."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchct._checks import count, finite_number, one_of, positive_number, rebuilt
from torchct.geometry.coverage import Coverage
from torchct.geometry.grid import Grid, centred_indices

Angles = int | Tensor | Sequence[float] | np.ndarray
Length = float | Tensor


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Scan:
    """What `FanBeam` and `ParallelBeam` share. Scans compare and hash by value.

    An angle list, distance, pitch or offset that requires gradients is kept as the tensor it is.
    """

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
            channel_pitch=_setting(positive_number, "channel_pitch", channel_pitch),
            offset=_setting(finite_number, "offset", offset),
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
        """(k - (channels - 1) / 2 + offset) * channel_pitch along the detector, mm."""
        return (centred_indices(self.channels) + self.offset) * self.channel_pitch

    def rays(self) -> tuple[Tensor, Tensor]:
        """theta (radians) and s (mm) of each ray's line, each (views, channels), float64."""
        fan_angle, distance = rays_at(self, self.channel_positions())
        return self.angles[:, None] - fan_angle, distance.expand(self.shape)

    def default_grid(self, size: int = 512) -> Grid:
        """A square grid as wide as the detector appears at the axis of rotation."""
        return Grid((size, size), 2 * detector_reach(self).max().item() / count("size", size))

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _settings(self) -> dict[str, object]:
        return {f.name: plain(getattr(self, f.name)) for f in fields(self) if f.name != "angles"}

    def _key(self) -> tuple[object, ...]:
        return type(self), tuple(self.angles.tolist()), *self._settings().values()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scan) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        angles = (
            f"<{len(self.angles)} from {self.angles[0].item():.4g} to {self.angles[-1].item():.4g}>"
        )
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings().items())
        return f"{type(self).__name__}(angles={angles}, {settings})"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FanBeam(Scan):
    """A point source and a row of detector channels that turn about the origin.

    At angle b the source is at source_to_center * (sin b, -cos b), and channels count along
    (cos b, sin b). With a flat detector this is ASTRA's `fanflat`.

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
            source_to_center=_setting(positive_number, "source_to_center", source_to_center),
            source_to_detector=_setting(positive_number, "source_to_detector", source_to_detector),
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
    """For places on the detector: the ray's angle to the central ray, and its distance s."""
    if not isinstance(scan, FanBeam):
        return torch.zeros_like(position), position
    ratio = position / scan.source_to_detector
    fan_angle = ratio if scan.detector == "arc" else ratio.atan()
    return fan_angle, scan.source_to_center * fan_angle.sin()


def fan_angles(scan: Scan) -> Tensor:
    """Of each channel's ray to the central ray."""
    return rays_at(scan, scan.channel_positions())[0]


def detector_edges(scan: Scan) -> Tensor:
    """Where the detector begins and ends, mm."""
    sides = torch.tensor([-0.5, 0.5], dtype=torch.float64, device="cpu")
    return (sides * scan.channels + scan.offset) * scan.channel_pitch


def detector_reach(scan: Scan) -> Tensor:
    """How far the rays to the detector's two ends pass from the axis, mm."""
    return rays_at(scan, detector_edges(scan))[1].abs()


def widest_fan_angle(scan: Scan) -> float:
    return rays_at(scan, detector_edges(scan))[0].abs().max().item()


def learnable_fields(scan: Scan) -> dict[str, Tensor]:
    values = {f.name: getattr(scan, f.name) for f in fields(scan)}
    return {k: v for k, v in values.items() if isinstance(v, Tensor) and v.requires_grad}


def with_fields(scan: Scan, tensors: dict[str, Tensor]) -> Scan:
    """With these fields replaced, as float64 on the CPU, where all geometry is worked out."""
    values: dict[str, Any] = {k: v.to("cpu", torch.float64) for k, v in tensors.items()}
    return replace(scan, **values) if values else scan


def detached(scan: Scan) -> Scan:
    return with_fields(scan, {k: v.detach() for k, v in learnable_fields(scan).items()})


def checked_geometry(scan: Scan, grid: Grid) -> tuple[Scan, Grid]:
    scan, grid = rebuilt(scan, FanBeam, ParallelBeam), rebuilt(grid, Grid)
    if not isinstance(scan, Scan):
        raise TypeError(f"scan must be a FanBeam or a ParallelBeam, not {type(scan).__name__}.")
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a torchct.Grid, not {type(grid).__name__}.")
    if isinstance(scan, FanBeam) and grid.radius >= scan.source_to_center:
        raise ValueError(
            f"The source, {plain(scan.source_to_center):g} mm from the centre, would pass"
            f" through the grid, whose corners are {grid.radius:.4g} mm out. Use a smaller grid"
            " or spacing, and give all lengths in mm."
        )
    return scan, grid


def plain(value: Any) -> Any:
    """A field as a number, even if it is learnable."""
    return value.item() if isinstance(value, Tensor) else value


def _setting(check: Callable[[str, object], float], name: str, value: object) -> Any:
    if isinstance(value, Tensor) and value.requires_grad:
        check(name, value.detach())
        return value
    return check(name, value)


def _as_angles(angles: Angles, default_arc: float) -> Tensor:
    if isinstance(angles, numbers.Integral):
        views = count("The number of angles", angles)
        return torch.arange(views, dtype=torch.float64, device="cpu") * (default_arc / views)
    if isinstance(angles, Tensor):
        if angles.requires_grad:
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
