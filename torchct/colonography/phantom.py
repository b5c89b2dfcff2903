"""A procedural colon."""

import math

import numpy as np
from torch import Tensor

from torchct.colonography.voxels import AIR, SOFT, as_attenuation
from torchct.geometry.grid import centred_indices

_EXTENT = 136.0, 176.0, 176.0  # mm


def colon_phantom(spacing: float = 0.8) -> Tensor:
    """A body with a spine, and a curved colon with folds, full of gas: (slices, rows, columns).

    It is attenuation in 1/mm, on cubic voxels `spacing` mm wide. Give it polyps with `add_polyp`,
    then tagged fluid with `add_fluid`.
    """
    from scipy.spatial import KDTree
    from scipy.special import ndtr

    axes = (centred_indices(round(side / spacing)).numpy() * spacing for side in _EXTENT)
    z, y, x = np.meshgrid(*axes, indexing="ij")

    def inside(depth: np.ndarray) -> np.ndarray:
        return ndtr(depth / max(0.6, 0.5 * spacing))

    values = AIR + (SOFT - 60 - AIR) * inside(70 * (1 - np.hypot(x / 84, y / 70)))
    values += 700 * inside(12 - np.hypot(x, y - 48))

    t = np.linspace(0, 1, 300)
    path = np.stack(
        [100 * t - 50, 8 * np.cos(1.2 * math.tau * t) - 6, 40 * np.sin(0.9 * math.tau * t)], 1
    )
    along = np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]
    near = np.abs(y + 6) < 30
    distance, nearest = KDTree(path).query(
        np.stack([z[near], y[near], x[near]], 1), distance_upper_bound=22
    )
    from_fold = np.append(along, 0)[nearest] % 26 - 13
    depth = 14 - 4.5 * np.exp(-((from_fold / 2.2) ** 2)) - np.minimum(distance, 22)
    values[near] += 60 * inside(depth + 3) + (AIR - SOFT) * inside(depth)
    return as_attenuation(values)
