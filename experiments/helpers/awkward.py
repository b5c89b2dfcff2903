"""Seeded scans of objects that look like a detector's defects, and defects to add to them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

import torchct as ct
from torchct.phantoms import Ellipsoid, VolumePhantom

# Lengths are in channels at the axis, which are 1 mm.
_TALL = 1e4
BEAMS = "parallel, half a turn", "parallel, a turn", "fan", "fan, short", "cone"
Parts = list[Ellipsoid]


@dataclass(frozen=True)
class Maker:
    """Draws an object's parts within a radius, and within a height that is 0 for a slice."""

    random: Generator
    radius: float
    height: float
    is_on_axis: bool

    def between(self, low: float, high: float) -> float:
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def place(self, size: float) -> tuple[float, float, float]:
        """Off the axis, small distances are as likely as large ones, since they mislead most."""
        far = 0 if self.is_on_axis else self.between(0.3, max(self.radius - size, 0.4))
        angle, z = self.random.uniform(0, math.tau), self.random.uniform(-1, 1) * self.height
        return far * math.cos(angle), far * math.sin(angle), z

    def rod(self, depth: float, radius: float) -> Ellipsoid:
        """Its thickest line integral is `depth`."""
        return Ellipsoid(depth / (2 * radius), self.place(radius), (radius, radius, _TALL))

    def wires(self) -> Parts:
        others = [replace(self, is_on_axis=False)] * self.random.integers(0, 5)
        return [m.rod(self.between(0.2, 4), self.between(0.2, 0.8)) for m in [self, *others]]

    def pin(self) -> Parts:
        return [self.rod(self.between(0.5, 14), self.between(0.8, 3))]

    def sheet(self, thickness: float) -> Parts:
        length, angle = self.radius * self.random.uniform(0.4, 0.95), self.random.uniform(0, 3.14)
        mu = self.between(1, 8) / (2 * length)
        return [Ellipsoid(mu, self.place(length), (length, thickness / 2, _TALL), angle)]

    def foil(self) -> Parts:
        return self.sheet(self.between(0.3, 1))

    def board(self) -> Parts:
        return self.sheet(self.between(1.5, 4))

    def disc(self) -> Parts:
        """It lies level."""
        radius, half = self.radius * self.random.uniform(0.2, 0.7), self.between(0.4, 1.5)
        mu = self.between(1, 14) / (2 * radius)
        return [Ellipsoid(mu, self.place(radius), (radius, radius, half))]

    def shells(self, radii: list[float], mu: float) -> Parts:
        at = self.place(radii[0])
        return [Ellipsoid(mu * (-1) ** n, at, (r, r, _TALL)) for n, r in enumerate(radii)]

    def tube(self) -> Parts:
        outer, wall = self.radius * self.random.uniform(0.2, 0.97), self.between(0.3, 4)
        mu = self.between(0.2, 10) / (2 * math.sqrt(2 * outer * wall))
        return self.shells([outer, max(outer - wall, 0.5)], mu)

    def layers(self) -> Parts:
        outer, step = self.radius * self.random.uniform(0.5, 0.95), self.between(1.1, 4)
        radii = np.arange(outer, 2, -step)
        return self.shells(radii[: len(radii) // 2 * 2].tolist(), self.between(0.3, 3) / outer)

    def foam(self) -> Parts:
        parts = [solid := self.rod(self.between(1, 4), radius := 0.9 * self.radius)]
        for _ in range(150):
            size = self.between(0.7, radius / 6)
            x, y = self.random.uniform(-radius, radius, 2) + solid.center[:2]
            gaps = [math.dist((x, y), part.center[:2]) - part.radii[0] for part in parts]
            if gaps[0] < -size and min(gaps[1:], default=math.inf) > size:
                at = x, y, self.place(0)[2]
                parts.append(Ellipsoid(-solid.attenuation, at, (size, size, 2 * size)))
        return parts

    def metal(self) -> Parts:
        others = [replace(self, is_on_axis=False)] * self.random.integers(0, 4)
        sizes = [self.between(1.5, 0.2 * self.radius) for _ in range(1 + len(others))]
        return [
            Ellipsoid(self.between(3, 20) / (2 * size), m.place(size), (size, size, size))
            for m, size in zip([self, *others], sizes, strict=True)
        ]

    def body(self) -> Parts:
        a, b = self.radius * self.random.uniform(0.6, 0.9, 2)
        x, y = self.random.uniform(-0.05, 0.05, 2) * self.radius
        return [Ellipsoid(self.between(0.3, 2) / (2 * a), (x, y, 0), (a, b, _TALL), a)]


OBJECTS = "wires", "pin", "foil", "board", "disc", "tube", "layers", "foam", "metal"


@dataclass(frozen=True)
class AwkwardScan:
    """Attributes:

    counts: (rows, views, channels), of which air gives `photons`.
    feature: the exact line integrals of the awkward parts alone.
    """

    traits: dict[str, str]
    scan: ct.ParallelBeam | ct.FanBeam | ct.ConeBeam
    grid: ct.Grid | ct.VolumeGrid
    counts: np.ndarray
    photons: float
    feature: Tensor
    truth: Tensor


def awkward_scan(seed: int, number: int) -> AwkwardScan:
    random = np.random.default_rng([seed, number])
    kind, beam = OBJECTS[number % len(OBJECTS)], BEAMS[number // len(OBJECTS) % len(BEAMS)]
    scan = _scan(random, beam)
    is_on_axis, height = random.random() < 0.5, 0.3 * getattr(scan, "rows", 0)
    maker = Maker(random, 0.44 * scan.channels - abs(scan.offset), height, is_on_axis)
    parts = getattr(maker, kind)()
    whole = VolumePhantom(parts + maker.body() * (random.random() < 0.6))
    if isinstance(scan, ct.ConeBeam):
        grid: ct.Grid | ct.VolumeGrid = ct.VolumeGrid((scan.rows, *[scan.channels] * 2), 1.0)
        truth = whole.volume(grid, oversample=3)
    else:
        truth = whole.volume(grid := ct.Grid((scan.channels,) * 2, 1.0), [0.0])
    p, feature = (_projected(phantom, scan) for phantom in (whole, VolumePhantom(parts)))
    photons = maker.between(2e3, 1e6)
    counts = random.poisson(photons * np.exp(-p.numpy())).astype(np.float32)
    traits = {"object": kind, "beam": beam, "place": "on" if is_on_axis else "off"}
    return AwkwardScan(traits, scan, grid, counts, photons, feature, truth)


def _scan(random: Generator, beam: str) -> ct.ParallelBeam | ct.FanBeam | ct.ConeBeam:
    channels = int(random.integers(56, 80) if beam == "cone" else random.integers(96, 200))
    views, near = round(channels * random.uniform(0.6, 2)), channels * random.uniform(1.5, 4)
    offset = random.choice([0, 0.25, round(random.uniform(-3, 3), 2)])
    arc = dict(zip(BEAMS, (180, 360, 360, 230, 360), strict=True))[beam]
    angles = torch.arange(views).double() * math.radians(arc / views)
    if beam == "cone":
        rows = int(random.integers(20, 32))
        return ct.ConeBeam(angles, rows, channels, 2.0, 2.0, near, 2 * near, offset=offset)
    if beam.startswith("fan"):
        return ct.FanBeam(angles, channels, 2.0, near, 2 * near, "flat", offset)
    return ct.ParallelBeam(angles, channels, 1.0, offset)


def _projected(phantom: VolumePhantom, scan: ct.ParallelBeam | ct.FanBeam | ct.ConeBeam) -> Tensor:
    """Each cell averages the photons of several rays."""
    if isinstance(scan, ct.ConeBeam):
        return phantom.projections(scan, subsamples=3)
    shifts = (np.arange(6) - 2.5) / 6
    rays = [phantom.section(0).sinogram(replace(scan, offset=scan.offset + s)) for s in shifts]
    return (math.log(len(rays)) - torch.stack(rays).neg().logsumexp(0))[None]


def _cells(random: Generator, z: np.ndarray, reading: float) -> None:
    for _ in range(3 * len(z)):
        first = random.integers(z.shape[2])
        z[random.integers(len(z)), :, first : first + random.integers(1, 3)] = reading


def _spots(random: Generator, z: np.ndarray, air: float, width: int) -> None:
    for _ in range(z.size // 1000):
        row, view, first = (random.integers(side) for side in z.shape)
        z[row, view, first : first + width] += air * random.uniform(0.7, 2)


def _blocked(random: Generator, z: np.ndarray, air: float) -> None:
    first = random.integers(z.shape[1] - 3)
    z[:, first : first + random.integers(1, 4), : z.shape[2] // random.integers(1, 3)] *= 0.02


def _drift(random: Generator, z: np.ndarray, air: float) -> None:
    z *= (np.linspace(1, 0.85, z.shape[1]) + random.normal(0, 0.02, z.shape[1]))[:, None]


def _exposure(random: Generator, z: np.ndarray, air: float) -> None:
    z *= random.choice([0.5, 2])


def _stripes(random: Generator, z: np.ndarray, blur: float) -> None:
    gains = gaussian_filter1d(random.standard_normal((len(z), 1, z.shape[2])), blur)
    z *= 1 + 0.02 * gains / gains.std()


def _bands(random: Generator, z: np.ndarray, widths: tuple[int, int], share: float) -> None:
    for _ in range(3):
        first, count = random.integers(z.shape[2] - widths[1]), round(share * z.shape[1])
        start, gain = random.integers(z.shape[1] - count + 1), random.choice([0.92, 1.08])
        z[:, start : start + count, first : first + random.integers(*widths)] *= gain


# Each changes counts in place, given those of air.
DEFECTS: dict[str, Callable[[Generator, np.ndarray, float], None]] = {
    "dead cells": lambda random, z, air: _cells(random, z, 0),
    "hot cells": lambda random, z, air: _cells(random, z, 3 * air),
    "zingers": lambda random, z, air: _spots(random, z, air, 1),
    "wide spots": lambda random, z, air: _spots(random, z, air, int(random.integers(3, 7))),
    "blocked views": _blocked,
    "drift": _drift,
    "another exposure": _exposure,
    "sharp stripes": lambda random, z, air: _stripes(random, z, 0.01),
    "blurred stripes": lambda random, z, air: _stripes(random, z, 1),
    "broad stripes": lambda random, z, air: _bands(random, z, (4, 12), 1),
    "partial stripes": lambda random, z, air: _bands(random, z, (1, 3), 0.5),
}
