"""Polyps and tagged fluid with a known truth, in a real volume or a phantom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchct._checks import positive_number
from torchct.colonography.lumen import Lumen
from torchct.colonography.voxels import (
    AIR,
    SOFT,
    WALL,
    Spacing,
    as_attenuation,
    as_hounsfield,
    grown,
)
from torchct.units import to_hounsfield

_EDGE = 0.6  # mm: the deviation of the blur that a scanner gives an edge
_STANDS_OUT = 0.8  # of a polyp's diameter


@dataclass(frozen=True)
class Polyp:
    """A ball that stands on the wall, towards row 0, with a fifth of its diameter sunk into it.

    Attributes:
        base: its place on the wall, in mm from the first voxel along the volume's axes.
        diameter: in mm.
    """

    base: tuple[float, float, float]
    diameter: float = 5.0

    @property
    def center(self) -> tuple[float, float, float]:
        """The centre of the ball, in mm from the first voxel."""
        return self.base[0], self.base[1] - (_STANDS_OUT - 0.5) * self.diameter, self.base[2]

    @classmethod
    def on_the_floor(
        cls, volume: Tensor, lumen: Lumen, spacing: Spacing, diameter: float = 5.0
    ) -> "Polyp":
        """Put a polyp at the bottom of a supine patient's largest segment, where fluid pools."""
        from scipy.ndimage import gaussian_filter

        mask = (lumen.labels == 1).numpy()
        floor = (mask.shape[1] - mask[:, ::-1].argmax(1)) * mask.any(1)
        level = gaussian_filter(
            floor.astype(np.float32), (4 / spacing[0], 4 / spacing[2]), mode="constant"
        )
        z, x = np.unravel_index(np.where(floor > 0, level, 0).argmax(), floor.shape)
        above = float(z * spacing[0]), float((floor[z, x] - 2) * spacing[1]), float(x * spacing[2])
        return cls(
            (above[0], above[1] + _distance_down(volume, spacing, above), above[2]), diameter
        )

    def height(self, volume: Tensor, spacing: Spacing) -> float:
        """Return how far the surface at -500 HU stands above the polyp's base, in mm."""
        reach = 1.5 * self.diameter
        return reach - _distance_down(
            volume, spacing, (self.base[0], self.base[1] - reach, self.base[2])
        )


def add_polyp(volume: Tensor, spacing: Spacing, polyp: Polyp) -> Tensor:
    """A copy of the volume with a polyp of soft tissue.

    Args:
        volume: attenuation (slices, rows, columns) in 1/mm.
        spacing: mm along those axes.
        polyp: its place and size.
    """
    from scipy.special import ndtr

    values, radius = as_hounsfield(volume, spacing), positive_number("diameter", polyp.diameter) / 2
    offsets = [
        np.arange(n) * step - at
        for n, step, at in zip(values.shape, spacing, polyp.center, strict=True)
    ]
    near = np.ix_(*(np.abs(offset) < radius + 4 * _EDGE for offset in offsets))
    distance = np.sqrt(sum(offset[index] ** 2 for offset, index in zip(offsets, near, strict=True)))
    values[near] += ndtr((radius - distance) / _EDGE) * np.maximum(SOFT - values[near], 0)
    return as_attenuation(values)


def add_fluid(
    volume: Tensor, spacing: Spacing, lumen: Lumen, fill: float = 0.3, hounsfield: float = 600.0
) -> Tensor:
    """A copy of the volume with a level pool of tagged fluid in each segment, at its last rows.

    Args:
        volume: attenuation (slices, rows, columns) in 1/mm.
        spacing: mm along those axes.
        lumen: as `find_lumen` gives it.
        fill: the share of each segment that lies under the fluid.
        hounsfield: the fluid's value in HU.
    """
    from scipy.special import ndtr

    if not 0 < fill < 1:
        raise ValueError(f"fill is a share of the lumen, between 0 and 1, not {fill}.")
    values, done = as_hounsfield(volume, spacing), np.zeros(volume.shape, bool)
    for segment in range(1, lumen.segments + 1):
        mask = (lumen.labels == segment).numpy()
        level = np.quantile(mask.nonzero()[1], 1 - fill) + 0.3
        where = grown(mask, spacing, 1.8) & ~done
        below = ndtr((where.nonzero()[1] - level) * spacing[1] / _EDGE)
        values[where] += below * np.clip(values[where] / AIR, 0, 1) * (hounsfield - AIR)
        done |= where
    return as_attenuation(values)


def _distance_down(volume: Tensor, spacing: Spacing, start: Sequence[float]) -> float:
    """Return the distance in mm from a point in the gas to the wall beneath it."""
    from scipy.ndimage import map_coordinates

    distances = np.arange(0, 40, 0.05)
    points = ((start + np.outer(distances, [0, 1, 0])) / spacing).T
    profile = map_coordinates(volume.detach().cpu().numpy(), points, order=1, mode="nearest")
    return float(distances[(to_hounsfield(torch.from_numpy(profile)) > WALL).int().argmax()])
