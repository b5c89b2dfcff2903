"""Seeded scans of many kinds of object, from the exact line integrals of ellipses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import torchct as ct
from torchct.evaluation import disc, rmse
from torchct.phantoms import Ellipse, Phantom

_FIELD = 50.0  # The radius that the detector sees, in mm.
_RAYS_A_CHANNEL = 4
_WOBBLE = 1 / 3  # channels


@dataclass(frozen=True)
class VariedScan:
    """A noisy scan with its truth. `traits` says how it was drawn."""

    y: Tensor
    scan: ct.FanBeam | ct.ParallelBeam
    grid: ct.Grid
    truth: Tensor
    traits: dict[str, str | float]

    def error(self, image: Tensor) -> float:
        """Return the RMSE over the scanned field."""
        return rmse(image, self.truth, disc(self.grid, (0, 0), 0.97 * _FIELD)).item()


def varied_scan(seed: int, number: int, size: int) -> VariedScan:
    """Draw one scan. The kinds of object take turns, and all else is random."""
    random = np.random.default_rng([seed, number])
    kind = list(_OBJECTS)[number % len(_OBJECTS)]
    phantom, grid = Phantom(_OBJECTS[kind](random)), ct.Grid((size, size), 2 * _FIELD / size)
    sampling = str(random.choice(["full", "sparse", "short arc"], p=[0.6, 0.2, 0.2]))
    flaw = str(random.choice(["none", "wobble", "hardening"], p=[0.5, 0.25, 0.25]))
    scan, photons = _scan(random, sampling, size), 10 ** random.uniform(3, 7)
    transmitted = _transmitted(random, phantom, scan, flaw)
    y = np.log(photons / np.maximum(random.poisson(photons * transmitted), 0.5))
    traits: dict[str, str | float] = {"object": kind, "sampling": sampling, "flaw": flaw}
    traits |= {"views": len(scan.angles), "photons": photons}
    return VariedScan(torch.from_numpy(y).float(), scan, grid, phantom.image(grid, 6), traits)


def _scan(random: Generator, sampling: str, size: int) -> ct.FanBeam | ct.ParallelBeam:
    is_fan = random.random() < 0.5
    degrees = 360.0 if is_fan else 180.0
    views = round(size * random.uniform(1, 2) * degrees / 180)
    if sampling == "sparse":
        views = round(size * random.uniform(0.1, 0.4))
    elif sampling == "short arc":
        degrees = random.uniform(60, 150)
        views = round(size * degrees / 120)
    angles = random.uniform(0, math.tau) + torch.arange(views) * math.radians(degrees) / views
    channels, offset = round(size * random.uniform(1, 1.5)), random.uniform(-0.5, 0.5)
    if not is_fan:
        return ct.ParallelBeam(angles, channels, 2 * _FIELD / channels, offset)
    near = _FIELD * random.uniform(3, 8)
    width = 4 * near * math.tan(math.asin(_FIELD / near))
    return ct.FanBeam(angles, channels, width / channels, near, 2 * near, "flat", offset)


def _transmitted(
    random: Generator, phantom: Phantom, scan: ct.FanBeam | ct.ParallelBeam, flaw: str
) -> np.ndarray:
    """Return the share of the photons that reach each channel, averaged over its width."""
    n = _RAYS_A_CHANNEL
    fine = replace(scan, channels=n * scan.channels, channel_pitch=scan.channel_pitch / n)
    shifts = np.zeros(len(scan.angles))
    if flaw == "wobble":  # The axis sways a few times a turn, and trembles from view to view.
        sway = np.sin(random.integers(2, 6) * scan.angles.numpy() + random.uniform(0, math.tau))
        shifts = _WOBBLE * (sway + 0.3 * random.normal(size=len(sway)))
    views = (
        replace(fine, angles=angle[None], offset=n * (scan.offset + shift))
        for angle, shift in zip(scan.angles, shifts, strict=True)
    )
    p = torch.cat([phantom.sinogram(view, torch.float64) for view in views]).numpy()
    # A hardened beam has two energies, whose mean attenuation is the phantom's.
    factors = (0.7, 1.3) if flaw == "hardening" else (1.0,)
    transmitted = np.mean([np.exp(-factor * p) for factor in factors], 0)
    return transmitted.reshape(*scan.shape, n).mean(-1)


def _place(random: Generator, reach: float, around: tuple[float, float]) -> tuple[float, float]:
    radius, angle = reach * math.sqrt(random.random()), random.uniform(0, math.tau)
    return around[0] + radius * math.cos(angle), around[1] + radius * math.sin(angle)


def _body(
    random: Generator, radius: float = 42.0, center: tuple[float, float] = (0.0, 0.0)
) -> list[Ellipse]:
    """Draw an oval with inserts of many sizes and contrasts."""
    level, short = random.uniform(0.4, 2) / radius, radius * random.uniform(0.6, 1)
    parts = [Ellipse(level, center, (radius, short), random.uniform(0, math.pi))]
    for _ in range(random.integers(4, 25)):
        a, b = short * random.uniform(0.03, 0.25, 2)
        contrast = level * random.choice([-0.3, -0.05, 0.05, 0.3, 1.0])
        place = _place(random, 0.7 * short, center)
        parts.append(Ellipse(contrast, place, (a, b), random.uniform(0, math.pi)))
    return parts


def _thin(random: Generator) -> list[Ellipse]:
    """Draw boards and wires in air."""
    boards = [
        (random.uniform(15, 35), random.uniform(0.5, 2)) for _ in range(random.integers(1, 4))
    ]
    wires = [(random.uniform(0.4, 1.5),) * 2 for _ in range(random.integers(0, 6))]
    return [
        Ellipse(
            random.uniform(0.02, 0.08),
            _place(random, 45 - radii[0], (0, 0)),
            radii,
            random.uniform(0, math.pi),
        )
        for radii in boards + wires
    ]


def _hollow(random: Generator) -> list[Ellipse]:
    """Draw a tube, which may hold a body."""
    radius, wall, level = random.uniform(20, 42), random.uniform(1, 5), random.uniform(0.02, 0.15)
    center, inner = _place(random, 4, (0, 0)), radius - wall
    tube = [Ellipse(level, center, (radius, radius)), Ellipse(-level, center, (inner, inner))]
    return tube + (_body(random, 0.7 * inner, center) if random.random() < 0.5 else [])


def _dense(random: Generator) -> list[Ellipse]:
    """Draw a body with parts of metal."""
    metal = [
        Ellipse(random.uniform(0.15, 0.5), _place(random, 20, (0, 0)), (r, r))
        for r in random.uniform(1.5, 5, random.integers(1, 4))
    ]
    return _body(random) + metal


def _off_centre(random: Generator) -> list[Ellipse]:
    radius, angle = random.uniform(8, 20), random.uniform(0, math.tau)
    return _body(random, radius, ((46 - radius) * math.cos(angle), (46 - radius) * math.sin(angle)))


def _foam(random: Generator) -> list[Ellipse]:
    """Draw a disc with many pores that do not overlap."""
    level, pores = random.uniform(0.01, 0.05), list[Ellipse]()
    for radius in sorted(random.uniform(0.7, 4, 120), reverse=True):
        place = _place(random, 39 - radius, (0, 0))
        if all(math.dist(place, pore.center) > radius + pore.radii[0] for pore in pores):
            pores.append(Ellipse(-level, place, (radius, radius)))
    return [Ellipse(level, (0, 0), (40, 40)), *pores]


_OBJECTS: dict[str, Callable[[Generator], list[Ellipse]]] = {
    "body": _body,
    "thin": _thin,
    "hollow": _hollow,
    "dense": _dense,
    "off-centre": _off_centre,
    "foam": _foam,
}
