"""Seeded scans through a tube's spectrum, each with the same scan at one energy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import torchct as ct

_FINE = 3  # rays a channel, and points along a pixel
_FIELD = 0.5  # the field's radius, in the units of a drawing
BEAMS = "parallel, half a turn", "fan", "fan, short", "parallel, a turn"
# The body, a denser material, the tube's kilovolts, and its filter.
_SETUPS = (
    ("water", "bone", (80, 140), {"aluminium": 3.0}),
    ("acrylic", "aluminium", (40, 90), {"aluminium": 0.5}),
    ("aluminium", "titanium", (80, 160), {"aluminium": 1.0}),
    ("titanium", "steel", (140, 225), {"copper": 0.3}),
    ("water", "aluminium", (50, 100), {"aluminium": 1.0}),
)


@dataclass(frozen=True)
class Canvas:
    """Draws masks on points x and y, which run from -0.5 to 0.5."""

    random: Generator
    x: Tensor
    y: Tensor

    def radii(self, at: tuple[float, float], a: float, b: float, power: float = 2) -> Tensor:
        """Return what is 1 on an oval's outline. With a high power it is a box."""
        turn = self.random.uniform(0, math.pi)
        x, y, cos, sin = self.x - at[0], self.y - at[1], math.cos(turn), math.sin(turn)
        u, v = ((x * cos + y * sin) / a).abs(), ((y * cos - x * sin) / b).abs()
        return (u**power + v**power) ** (1 / power)

    def place(self, reach: float) -> tuple[float, float]:
        radius, angle = reach * math.sqrt(self.random.random()), self.random.uniform(0, math.tau)
        return radius * math.cos(angle), radius * math.sin(angle)

    def spots(self, number: int, sizes: tuple[float, float], reach: float = 0.26) -> Tensor:
        ovals = (
            self.radii(self.place(reach), *self.random.uniform(*sizes, 2)) for _ in range(number)
        )
        return torch.stack(list(ovals)).amin(0) < 1

    def disc(self) -> Tensor:
        radius = self.random.uniform(0.3, 0.44)
        return self.radii(self.place(0.03), radius, radius)

    def oval(self) -> Tensor:
        return self.radii(self.place(0.03), 0.43, self.random.uniform(0.2, 0.38))

    def box(self) -> Tensor:
        at, (a, b) = self.place(0.03), self.random.uniform(0.18, 0.33, 2)
        return self.radii(at, a, b, power=12)

    def rods(self) -> Tensor:
        number = int(self.random.integers(2, 6))
        size, turns = min(0.18, 0.22 * math.sin(math.pi / number)), np.arange(number) / number
        places = zip(0.26 * np.cos(math.tau * turns), 0.26 * np.sin(math.tau * turns), strict=True)
        rods = (self.radii(at, *size * self.random.uniform(0.7, 1, 2)) for at in places)
        return torch.stack(list(rods)).amin(0)


# Each gives the radii of an outline, and the holes within it.
_SHAPES: dict[str, Callable[[Canvas], tuple[Tensor, Tensor | None]]] = {
    "disc": lambda c: (c.disc(), None),
    "disc with holes": lambda c: (c.disc(), c.spots(int(c.random.integers(2, 9)), (0.02, 0.08))),
    "oval": lambda c: (c.oval(), c.spots(int(c.random.integers(1, 4)), (0.02, 0.06))),
    "box": lambda c: (c.box(), c.spots(int(c.random.integers(1, 4)), (0.02, 0.08))),
    "rods": lambda c: (c.rods(), None),
    "tube": lambda c: (radii := c.disc(), radii < c.random.uniform(0.4, 0.8)),
    "porous": lambda c: (c.disc(), c.spots(80, (0.006, 0.02), 0.4)),
}
# Each gives the density at these radii, for a contrast. All look like hardening.
_PROFILES: dict[str, Callable[[Tensor, float], Tensor]] = {
    "uniform": lambda radii, _: torch.ones_like(radii),
    "thin crust": lambda radii, contrast: 1 + contrast * (radii > 0.93),
    "thick crust": lambda radii, contrast: 1 + contrast * (radii > 0.75),
    "cone": lambda radii, contrast: 1 + contrast * radii,
    "bowl": lambda radii, contrast: 1 + contrast * radii**2,
}


@dataclass(frozen=True)
class HardenedScan:
    """Attributes:

    y: the line integrals as measured.
    parts: those of each material at one energy, without noise.
    noise: what noise added to y.
    """

    traits: dict[str, str | float]
    scan: ct.FanBeam | ct.ParallelBeam
    grid: ct.Grid
    y: Tensor
    parts: Tensor
    noise: Tensor


def hardened_scan(seed: int, number: int, materials: int, has_spectrum: bool) -> HardenedScan:
    """Draw one. Without a spectrum, most have a real crust or gradient instead."""
    random = np.random.default_rng([seed, number, materials, has_spectrum])
    shape, beam = list(_SHAPES)[number % len(_SHAPES)], BEAMS[number % len(BEAMS)]
    profile = "uniform" if has_spectrum else list(_PROFILES)[number % len(_PROFILES)]
    *names, voltages, filters = _SETUPS[random.integers(len(_SETUPS))]
    size, kilovolts = int(random.integers(128, 257)), random.uniform(*voltages)
    points = ct.Grid((_FINE * size,) * 2, 2 * _FIELD / (_FINE * size))
    canvas = Canvas(random, *(t.float() for t in points.coordinates()))
    radii, holes = _SHAPES[shape](canvas)
    solid = (radii < 1) if holes is None else (radii < 1) & ~holes
    dense = canvas.spots(int(random.integers(1, 6)), (0.02, 0.06), 0.3) & solid & (materials > 1)
    body = (solid & ~dense) * _PROFILES[profile](radii, random.uniform(0.05, 0.4))

    kev = kilovolts / 2
    ratio = ct.attenuation(names[1], kev) / ct.attenuation(names[0], kev)
    scan = _scan(random, beam, size)
    fine = replace(
        scan,
        channels=_FINE * size,
        channel_pitch=scan.channel_pitch / _FINE,
        offset=_FINE * scan.offset,
    )
    parts = ct.Projector(fine, points)(torch.stack([body, ratio * dense]))
    parts *= random.uniform(1, 4) / parts[0].max()
    beam_of = partial(ct.Spectrum.of_tube, kilovolts, names, filters, kev=kev)
    passed = _over_channels((beam_of()(parts) if has_spectrum else parts.sum(0)).neg().exp())
    photons = 10 ** random.uniform(4, 6)
    counts = torch.from_numpy(random.poisson(photons * passed.numpy())).clamp(min=0.5)
    y = (photons / counts).log().float()
    traits: dict[str, str | float] = {"shape": shape, "profile": profile, "beam": beam}
    traits |= {"materials": " and ".join(names[:materials]), "photons": photons}
    grid = ct.Grid((size, size), 2 * _FIELD / size)
    return HardenedScan(traits, scan, grid, y, _over_channels(parts)[:materials], y + passed.log())


def _over_channels(rays: Tensor) -> Tensor:
    return rays.unflatten(-1, (-1, _FINE)).mean(-1)


def _scan(random: Generator, beam: str, size: int) -> ct.FanBeam | ct.ParallelBeam:
    degrees, near = (
        dict(zip(BEAMS, (180, 360, 230, 360), strict=True))[beam],
        random.uniform(1.5, 4),
    )
    views = round(size * random.uniform(1, 1.5) * degrees / 180)
    angles, offset = torch.arange(views) * math.radians(degrees / views), random.uniform(-1, 1)
    if not beam.startswith("fan"):
        return ct.ParallelBeam(angles, size, 2 * _FIELD / size, offset)
    width = 4 * near * math.tan(math.asin(_FIELD / near))
    return ct.FanBeam(angles, size, width / size, near, 2 * near, "flat", offset)
