"""Sums of uniform ellipses."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchct._checks import count, finite_number, positive_number
from torchct.geometry.grid import Grid, VolumeGrid, centred_indices
from torchct.geometry.volumetric import PlaneScan


@dataclass(frozen=True)
class Ellipse:
    """A uniform ellipse, which adds to whatever it overlaps.

    Args:
        attenuation: 1/mm; negative to hollow out another.
        center: (x, y), mm.
        radii: half axes along x and y before turning, mm.
        angle: anticlockwise, radians.
    """

    attenuation: float
    center: tuple[float, float]
    radii: tuple[float, float]
    angle: float = 0.0

    def __post_init__(self) -> None:
        finite_number("attenuation", self.attenuation)
        for radius in self.radii:
            positive_number("An ellipse's radius", radius)

    def _contains(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = x - self.center[0], y - self.center[1]
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        a, b = self.radii
        return ((x * cos + y * sin) / a) ** 2 + ((y * cos - x * sin) / b) ** 2 <= 1

    def _chord(self, cos: Tensor, sin: Tensor, distance: Tensor) -> Tensor:
        """Return the length of the ellipse's chord on the line x cos + y sin = distance."""
        a, b = self.radii
        distance = distance - self.center[0] * cos - self.center[1] * sin
        along_a = cos * math.cos(self.angle) + sin * math.sin(self.angle)
        squared_reach = b**2 + (a**2 - b**2) * along_a**2
        return 2 * a * b / squared_reach * (squared_reach - distance**2).clamp(min=0).sqrt()


@dataclass(frozen=True)
class Phantom:
    """A sum of ellipses. `phantom + Ellipse(...)` is a new phantom with one more.

    Args:
        ellipses: its parts.
    """

    ellipses: Sequence[Ellipse]

    def __post_init__(self) -> None:
        object.__setattr__(self, "ellipses", tuple(self.ellipses))

    def __add__(self, ellipse: Ellipse) -> "Phantom":
        return Phantom((*self.ellipses, ellipse))

    def image(self, grid: Grid, oversample: int = 4, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return attenuation (rows, columns) in 1/mm, the mean of `oversample`^2 points."""
        if isinstance(grid, VolumeGrid):
            raise TypeError("A Phantom is one slice. For a VolumeGrid, use a VolumePhantom.")
        x, y = grid.coordinates()
        shifts = centred_indices(count("oversample", oversample)) * grid.spacing / oversample
        image = torch.zeros_like(x)
        for ellipse in self.ellipses:
            reach = max(ellipse.radii) + grid.spacing
            near = ((x - ellipse.center[0]).abs() < reach) & ((y - ellipse.center[1]).abs() < reach)
            near_x, near_y = x[near], y[near]
            inside = torch.zeros_like(near_x)
            for dx, dy in itertools.product(shifts, shifts):
                inside += ellipse._contains(near_x + dx, near_y + dy)
            image[near] += ellipse.attenuation * inside / oversample**2
        return image.to(dtype)

    def sinogram(self, scan: PlaneScan, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return the exact line integral along each ray, (views, channels)."""
        if len(scan.shape) > 2:
            raise TypeError("A Phantom is one slice. Pass scan.fan(), or use a VolumePhantom.")
        theta, distance = scan.rays()
        cos, sin, total = theta.cos(), theta.sin(), torch.zeros_like(theta)
        for ellipse in self.ellipses:
            total += ellipse.attenuation * ellipse._chord(cos, sin, distance)
        return total.to(dtype)
