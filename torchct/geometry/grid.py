"""The grids of an image and of a volume."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchct._checks import count, finite_number, positive_number


@dataclass(frozen=True)
class Grid:
    """Square pixels centred on the axis of rotation; x points right, y up, row 0 is on top.

    Pixel (i, j) is at

        x = (j - (columns - 1) / 2) * spacing
        y = ((rows - 1) / 2 - i) * spacing

    Args:
        shape: (rows, columns).
        spacing: side of a pixel, mm.
    """

    shape: tuple[int, int]
    spacing: float = 1.0

    def __post_init__(self) -> None:
        sides = tuple(self.shape) if isinstance(self.shape, Iterable) else ()
        if len(sides) != 2:
            raise ValueError(f"The grid's shape must be (rows, columns), not {self.shape!r}.")
        object.__setattr__(self, "shape", tuple(count("A grid's side", n) for n in sides))
        object.__setattr__(self, "spacing", positive_number("spacing", self.spacing))

    @property
    def radius(self) -> float:
        """Distance from the centre to a corner, mm."""
        return math.hypot(*self.shape) * self.spacing / 2

    def coordinates(self) -> tuple[Tensor, Tensor]:
        """Return x and y of the pixel centres in mm, each (rows, columns), float64."""
        down, right = (centred_indices(n) * self.spacing for n in self.shape)
        y, x = torch.meshgrid(-down, right, indexing="ij")
        return x, y


@dataclass(frozen=True)
class VolumeGrid:
    """Slices of a `Grid`, which count along +z. Slice k is at

        z = center[2] + (k - (slices - 1) / 2) * slice_spacing

    Args:
        shape: (slices, rows, columns).
        spacing: side of a pixel, mm.
        slice_spacing: mm. The default is `spacing`.
        center: (x, y, z) of the volume's middle, mm.
    """

    shape: tuple[int, int, int]
    spacing: float
    slice_spacing: float
    center: tuple[float, float, float]

    def __init__(
        self,
        shape: Iterable[int],
        spacing: float = 1.0,
        slice_spacing: float | None = None,
        center: Iterable[float] = (0.0, 0.0, 0.0),
    ) -> None:
        sides, middle = (tuple(v) if isinstance(v, Iterable) else () for v in (shape, center))
        if len(sides) != 3:
            raise ValueError(f"A volume's shape must be (slices, rows, columns), not {shape!r}.")
        if len(middle) != 3:
            raise ValueError(f"A volume's center must be (x, y, z) in mm, not {center!r}.")
        thickness = spacing if slice_spacing is None else slice_spacing
        vars(self).update(
            shape=tuple(count("A grid's side", n) for n in sides),
            spacing=positive_number("spacing", spacing),
            slice_spacing=positive_number("slice_spacing", thickness),
            center=tuple(finite_number("center", at) for at in middle),
        )

    @property
    def radius(self) -> float:
        """Distance from the axis of rotation to the farthest edge, mm."""
        sides = zip(self.shape[:0:-1], self.center, strict=False)
        return math.hypot(*(n * self.spacing / 2 + abs(at) for n, at in sides))

    def plane(self) -> Grid:
        """Return the grid of one slice, centred on its own middle."""
        return Grid(self.shape[1:], self.spacing)

    def slice_positions(self) -> Tensor:
        """Return the z of each slice in mm, float64."""
        return centred_indices(self.shape[0]) * self.slice_spacing + self.center[2]

    def coordinates(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return x, y and z of the voxel centres in mm, each (slices, rows, columns), float64."""
        x, y = self.plane().coordinates()
        parts = x + self.center[0], y + self.center[1], self.slice_positions()[:, None, None]
        x, y, z = (part.expand(self.shape) for part in parts)
        return x, y, z


def with_slices(grid: VolumeGrid, slices: range) -> VolumeGrid:
    """Return the grid of just these slices, which may have a step or reach beyond its own."""
    x, y, z = grid.center
    z += (slices[0] + slices[-1] + 1 - grid.shape[0]) / 2 * grid.slice_spacing
    shape, spacing = (len(slices), *grid.shape[1:]), slices.step * grid.slice_spacing
    return replace(grid, shape=shape, slice_spacing=spacing, center=(x, y, z))


def centred_indices(n: int) -> Tensor:
    return torch.arange(n, dtype=torch.float64, device="cpu") - (n - 1) / 2
