"""The image grid."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchct._checks import count, positive_number


@dataclass(frozen=True)
class Grid:
    """Square pixels centred on the axis of rotation; x points right, y up, row 0 is on top.

    Pixel (i, j) is at x = (j - (columns - 1) / 2) * spacing, y = ((rows - 1) / 2 - i) * spacing.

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
        """x and y of the pixel centres in mm, each (rows, columns), float64."""
        down, right = (centred_indices(n) * self.spacing for n in self.shape)
        y, x = torch.meshgrid(-down, right, indexing="ij")
        return x, y


def centred_indices(n: int) -> Tensor:
    return torch.arange(n, dtype=torch.float64, device="cpu") - (n - 1) / 2
