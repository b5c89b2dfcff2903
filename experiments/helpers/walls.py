"""How far a reconstructed wall lies from the true one, and how rough it looks."""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from skimage.measure import marching_cubes
from torch import Tensor

from helpers.common import Row
from torchct.colonography.voxels import WALL, Spacing, as_hounsfield, box_around, grown

_BROAD = 1.5  # mm: the deviation of the blur whose normals count as smooth
_POINTS = 100_000


class Wall:
    """Points of the true surface at -500 HU around a lumen."""

    def __init__(self, truth: Tensor, lumen: Tensor, spacing: Spacing) -> None:
        self.spacing, self.box = spacing, box_around(lumen.numpy(), spacing, 6)
        values = as_hounsfield(truth[self.box], spacing)
        points = marching_cubes(values, WALL, mask=grown(lumen[self.box].numpy(), spacing, 2))[0]
        self.points = points[:: 1 + len(points) // _POINTS].T
        self.slope = np.linalg.norm(self._gradient(values), axis=0)

    def measures(self, volume: Tensor) -> Row:
        """Medians. The roughness is the angle between the normal and that of a blurred copy."""
        values = as_hounsfield(volume[self.box], self.spacing)
        shift = (map_coordinates(values, self.points, order=1) - WALL) / self.slope
        own = self._gradient(values)
        broad = self._gradient(gaussian_filter(values, _BROAD / np.array(self.spacing)))
        sine = np.linalg.norm(np.cross(own, broad, axis=0), axis=0)
        angle = np.degrees(np.arctan2(sine, (own * broad).sum(0)))
        return {
            "wall's error, mm": float(np.median(np.abs(shift))),
            "wall's roughness, degrees": float(np.median(angle)),
        }

    def _gradient(self, values: np.ndarray) -> np.ndarray:
        ahead, behind = (
            [map_coordinates(values, self.points + step[:, None], order=1) for step in steps]
            for steps in (np.eye(3) / 2, -np.eye(3) / 2)
        )
        return np.subtract(ahead, behind) / np.array(self.spacing)[:, None]
