"""Sums of uniform ellipsoids."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchct._checks import count, finite_number, positive_number
from torchct.geometry.grid import Grid, VolumeGrid, centred_indices
from torchct.geometry.spots import Spot, sight_to, spots_of
from torchct.geometry.values import detached
from torchct.geometry.vector import VectorBeam, is_batch, items_of, poses_of
from torchct.geometry.volumetric import RowBeam, views_of
from torchct.phantoms.ellipses import Ellipse, Phantom

_RAYS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Ellipsoid:
    """A uniform ellipsoid, which adds to whatever it overlaps.

    Args:
        attenuation: 1/mm; negative to hollow out another.
        center: (x, y, z), mm.
        radii: half axes along x, y and z before turning, mm.
        angle: anticlockwise about z, radians.
    """

    attenuation: float
    center: tuple[float, float, float]
    radii: tuple[float, float, float]
    angle: float = 0.0

    def __post_init__(self) -> None:
        finite_number("attenuation", self.attenuation)
        for radius in self.radii:
            positive_number("An ellipsoid's radius", radius)

    def _scaled(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return a vector in the frame where this ellipsoid is the unit ball."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        return (x * cos + y * sin) / self.radii[0], (y * cos - x * sin) / self.radii[1]

    def _add_chords(self, total: Tensor, source: Sequence[Tensor], way: Sequence[Tensor]) -> None:
        """Add attenuation times the chords along source + t * way, in units of t, to `total`."""
        x, y = self._scaled(source[0] - self.center[0], source[1] - self.center[1])
        dx, dy = self._scaled(way[0], way[1])
        a, b, c = dx * dx + dy * dy, x * dx + y * dy, x * x + y * y - 1
        if len(shadow := (b * b >= a * c).flatten(0, -2).any(0).nonzero()):
            channels = slice(int(shadow[0]), int(shadow[-1]) + 1)
            c, height, rise = (
                t[..., channels] if t.shape[-1] > 1 else t for t in (c, source[2], way[2])
            )
            z, dz = (height - self.center[2]) / self.radii[2], rise / self.radii[2]
            a, b = a[..., channels] + dz * dz, b[..., channels] + z * dz
            root = b.square_().addcmul_(a, c + z * z, value=-1).relu_().sqrt_()
            total[..., channels].addcdiv_(root, a, value=2 * self.attenuation)


@dataclass(frozen=True)
class VolumePhantom:
    """A sum of ellipsoids. `phantom + Ellipsoid(...)` is a new phantom with one more.

    Args:
        ellipsoids: its parts.
    """

    ellipsoids: Sequence[Ellipsoid]

    def __post_init__(self) -> None:
        object.__setattr__(self, "ellipsoids", tuple(self.ellipsoids))

    def __add__(self, ellipsoid: Ellipsoid) -> "VolumePhantom":
        return VolumePhantom((*self.ellipsoids, ellipsoid))

    def section(self, z: float) -> Phantom:
        """Return the phantom's cross-section at z, in mm."""
        ellipses = []
        for e in self.ellipsoids:
            if (left := 1 - ((z - e.center[2]) / e.radii[2]) ** 2) > 0:
                radii = e.radii[0] * math.sqrt(left), e.radii[1] * math.sqrt(left)
                ellipses.append(Ellipse(e.attenuation, e.center[:2], radii, e.angle))
        return Phantom(ellipses)

    def volume(
        self,
        grid: Grid | VolumeGrid,
        z: Tensor | Sequence[float] | None = None,
        oversample: int = 4,
    ) -> Tensor:
        """Attenuation (slices, rows, columns) in 1/mm.

        On a `Grid`, of the planes at z. On a `VolumeGrid`, the mean of `oversample` cubed points.
        """
        if isinstance(grid, Grid) == (z is None):
            raise TypeError("Give a VolumeGrid alone, or a Grid with the z of its planes.")
        if isinstance(grid, Grid):
            assert z is not None
            return torch.stack([self.section(float(at)).image(grid, oversample) for at in z])
        x, y, _ = grid.center
        moved = VolumePhantom(
            [
                replace(e, center=(e.center[0] - x, e.center[1] - y, e.center[2]))
                for e in self.ellipsoids
            ]
        )
        within = centred_indices(count("oversample", oversample)) * grid.slice_spacing / oversample
        planes = (
            moved.volume(grid.plane(), at + within, oversample) for at in grid.slice_positions()
        )
        return torch.stack([some.mean(0) for some in planes])

    def projections(
        self, scan: RowBeam | VectorBeam, subsamples: int = 1, dtype: torch.dtype = torch.float32
    ) -> Tensor:
        """Exact line integrals, (rows, views, channels).

        Each cell is -ln of the mean transmission of subsamples x subsamples rays across it.
        """
        if not (isinstance(scan, RowBeam | VectorBeam) and len(scan.shape) == 3):
            raise TypeError(
                "scan must be a ConeBeam or a HelicalBeam, or a VectorBeam with rows; not"
                f" {scan!r}. For one slice, use section(z).sinogram(scan)."
            )
        if is_batch(scan):
            return torch.stack([self.projections(one, subsamples, dtype) for one in items_of(scan)])
        shifts = (centred_indices(count("subsamples", subsamples)) / subsamples).tolist()
        scan, result = detached(scan), torch.empty(scan.shape, dtype=dtype)
        spots, total = spots_of(scan), scan.shape[1]
        span = max(1, _RAYS_AT_ONCE // (scan.shape[0] * scan.channels)) * len(spots)
        for first in (n for n in range(total) if n % span < len(spots)):
            views, spot = slice(first, first + span, len(spots)), spots[first % span]
            rays = [self._rays(scan, views, spot, *at) for at in itertools.product(shifts, shifts)]
            mean = -torch.stack(rays).neg_().logsumexp(0) + math.log(len(rays))
            result[:, views] = (mean if subsamples > 1 else rays[0]).to(dtype)
        return result

    def _posed_rays(self, scan: VectorBeam, views: slice, up: float, across: float) -> Tensor:
        rows, channels = (
            centred_indices(scan.shape[0]) + up,
            centred_indices(scan.channels) + across,
        )
        rays = poses_of(scan).picked(views).rays_to(channels, rows[:, None, None])
        point, way = rays[0].unbind(-1), normalize(rays[1], dim=-1).unbind(-1)
        total = torch.zeros_like(way[0])
        for ellipsoid in self.ellipsoids:
            ellipsoid._add_chords(total, point, way)
        return total

    def _rays(self, scan: Any, views: slice, spot: Spot, up: float, across: float) -> Tensor:
        if isinstance(scan, VectorBeam):
            return self._posed_rays(scan, views, up, across)
        fan, z = views_of(scan, views)
        u = fan.channel_positions() + across * scan.channel_pitch
        v = (scan.row_positions() + up * scan.row_pitch)[:, None, None]
        if roll := getattr(scan, "roll", 0):
            u, v = u * math.cos(roll) - v * math.sin(roll), u * math.sin(roll) + v * math.cos(roll)
        sight, angle = sight_to(fan, spot, u), fan.angles[:, None] + spot.angle
        slope, theta = (v - spot.z) / sight.length, fan.angles[:, None] - sight.angle
        radius = scan.source_to_center + spot.outwards
        source = radius * angle.sin(), -radius * angle.cos(), z[:, None] + spot.z
        way = -theta.sin(), theta.cos(), slope
        total = theta.new_zeros(scan.rows, *fan.shape)
        for ellipsoid in self.ellipsoids:
            ellipsoid._add_chords(total, source, way)
        return total * (1 + slope**2).sqrt()
