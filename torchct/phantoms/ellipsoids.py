"""Sums of uniform ellipsoids."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchct._checks import count, finite_number, positive_number
from torchct.geometry.grid import Grid, centred_indices
from torchct.geometry.helical import HelicalBeam, source_z
from torchct.phantoms.ellipses import Ellipse, Phantom

_VIEWS_AT_ONCE = 16


@dataclass(frozen=True)
class Ellipsoid:
    """Like an `Ellipse`, with a z in its `center` and `radii`. It turns about z only."""

    attenuation: float
    center: tuple[float, float, float]
    radii: tuple[float, float, float]
    angle: float = 0.0

    def __post_init__(self) -> None:
        finite_number("attenuation", self.attenuation)
        for radius in self.radii:
            positive_number("An ellipsoid's radius", radius)

    def _scaled(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A vector, in the frame where this is the unit ball."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        return (x * cos + y * sin) / self.radii[0], (y * cos - x * sin) / self.radii[1]

    def _add_chords(self, total: Tensor, source: Sequence[Tensor], way: Sequence[Tensor]) -> None:
        """Along source + t * way, in units of t."""
        x, y = self._scaled(source[0] - self.center[0], source[1] - self.center[1])
        dx, dy = self._scaled(way[0], way[1])
        a, b, c = dx * dx + dy * dy, x * dx + y * dy, x * x + y * y - 1
        if len(shadow := (b * b > a * c).any(0).nonzero()):
            channels = slice(int(shadow[0]), int(shadow[-1]) + 1)
            z, dz = (source[2] - self.center[2]) / self.radii[2], way[2] / self.radii[2]
            a, b = a[:, channels] + dz * dz, b[:, channels] + z * dz
            root = b.square_().addcmul_(a, c + z * z, value=-1).relu_().sqrt_()
            total[..., channels].addcdiv_(root, a, value=2 * self.attenuation)


@dataclass(frozen=True)
class VolumePhantom:
    """A sum of ellipsoids. `phantom + Ellipsoid(...)` is a new phantom with one more."""

    ellipsoids: Sequence[Ellipsoid]

    def __post_init__(self) -> None:
        object.__setattr__(self, "ellipsoids", tuple(self.ellipsoids))

    def __add__(self, ellipsoid: Ellipsoid) -> "VolumePhantom":
        return VolumePhantom((*self.ellipsoids, ellipsoid))

    def section(self, z: float) -> Phantom:
        """The plane at z, in mm."""
        ellipses = []
        for e in self.ellipsoids:
            if (left := 1 - ((z - e.center[2]) / e.radii[2]) ** 2) > 0:
                radii = e.radii[0] * math.sqrt(left), e.radii[1] * math.sqrt(left)
                ellipses.append(Ellipse(e.attenuation, e.center[:2], radii, e.angle))
        return Phantom(ellipses)

    def volume(self, grid: Grid, z: Tensor | Sequence[float], oversample: int = 4) -> Tensor:
        """Attenuation (slices, rows, columns) in 1/mm, in the planes at z."""
        return torch.stack([self.section(float(at)).image(grid, oversample) for at in z])

    def projections(
        self, scan: HelicalBeam, subsamples: int = 1, dtype: torch.dtype = torch.float32
    ) -> Tensor:
        """Exact line integrals, (rows, views, channels).

        Each cell is -ln of the mean transmission of subsamples x subsamples rays across it.
        """
        shifts = (centred_indices(count("subsamples", subsamples)) / subsamples).tolist()
        result = torch.empty(scan.shape, dtype=dtype)
        for views in torch.arange(scan.views).split(_VIEWS_AT_ONCE):
            rays = [self._rays(scan, views, *shift) for shift in itertools.product(shifts, shifts)]
            mean = -torch.stack(rays).neg_().logsumexp(0) + math.log(len(rays))
            result[:, views] = (mean if subsamples > 1 else rays[0]).to(dtype)
        return result

    def _rays(self, scan: HelicalBeam, views: Tensor, up: float, across: float) -> Tensor:
        angle = scan.first_angle + views[:, None].double() * math.tau / scan.views_per_turn
        channel = centred_indices(scan.channels) + scan.offset + across
        theta = angle - channel * scan.channel_pitch / scan.source_to_detector
        slope = (centred_indices(scan.rows) + up) * scan.row_pitch / scan.source_to_detector
        radius = scan.source_to_center
        source = radius * angle.sin(), -radius * angle.cos(), source_z(scan, views)[:, None]
        way = -theta.sin(), theta.cos(), slope[:, None, None]
        total = theta.new_zeros(scan.rows, *theta.shape)
        for ellipsoid in self.ellipsoids:
            ellipsoid._add_chords(total, source, way)
        return total * (1 + way[2] ** 2).sqrt()
