"""A path along the middle of the lumen."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchct.colonography.lumen import Lumen
from torchct.colonography.voxels import Spacing, box_around

_SMOOTHING = 7.0  # steps
_DEEPEST, _SLICES_AT_ONCE = 24.0, 32  # mm from the wall, beyond which all is as good


def centreline(lumen: Lumen, spacing: Spacing, segment: int = 1) -> Tensor:
    """A path along the middle of a segment of the colon.

    It runs from the segment's lowest part, which is the rectum if that is in it, to its far end,
    by the cheapest path when a step costs one over the squared distance to the wall.

    Args:
        lumen: as `find_lumen` gives it.
        spacing: mm along the slices, rows and columns.
        segment: its number, from 1.

    Returns:
        Points about 1 mm apart, (points, 3), in mm from the first voxel along the volume's axes.
    """
    from scipy.ndimage import gaussian_filter1d
    from scipy.sparse.csgraph import dijkstra

    if not 1 <= segment <= lumen.segments:
        raise ValueError(f"The lumen has segments 1 to {lumen.segments}, not {segment}.")
    mask = (lumen.labels == segment).numpy()
    box = box_around(mask, spacing, 0)
    mask = np.pad(mask[box], 1)
    voxels, depth = np.flatnonzero(mask), _depths(mask, spacing)
    steps = _steps(voxels, mask.shape, spacing)

    start = (depth * (voxels // mask[0].size <= 1 + 8 / spacing[0])).argmax()
    along = dijkstra(steps, directed=False, indices=start)
    route = [(depth * (along > along[np.isfinite(along)].max() - 12) * np.isfinite(along)).argmax()]
    steps.data *= (np.repeat(depth**-2, np.diff(steps.indptr)) + depth[steps.indices] ** -2) / 2
    _, previous = dijkstra(steps, directed=False, indices=start, return_predecessors=True)
    while route[-1] != start:
        route.append(previous[route[-1]])
    route.reverse()
    path = np.stack(np.unravel_index(voxels[route], mask.shape), 1).astype(float)

    # Smoothing moves a point by at most half its clearance, so that it stays inside.
    shift = gaussian_filter1d(path, _SMOOTHING, 0, mode="nearest") - path
    room = depth[route] / 2 / np.maximum(np.linalg.norm(shift * spacing, axis=1), 1e-9)
    points = (path + shift * np.minimum(room, 1)[:, None] + [s.start - 1 for s in box]) * spacing
    length = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
    even = np.linspace(0, length[-1], max(2, round(length[-1]) + 1))
    return torch.from_numpy(np.stack([np.interp(even, length, axis) for axis in points.T], 1))


def _depths(mask: np.ndarray, spacing: Spacing) -> np.ndarray:
    """Return each of its voxels' distance to the wall, in slabs: SciPy takes 45 bytes a voxel."""
    from scipy.ndimage import distance_transform_edt

    margin, parts = math.ceil(_DEEPEST / spacing[0]), []
    for first in range(0, len(mask), _SLICES_AT_ONCE):
        low, last = max(first - margin, 0), first + _SLICES_AT_ONCE
        depth = distance_transform_edt(mask[low : last + margin], spacing)[first - low : last - low]
        parts.append(depth[mask[first:last]].clip(max=_DEEPEST))
    return np.concatenate(parts)


def _steps(voxels: np.ndarray, shape: tuple[int, ...], spacing: Spacing) -> Any:
    """Return the graph of steps between voxels that share a face, with their lengths in mm."""
    from scipy.sparse import csr_array

    ahead = voxels[:, None] + [shape[1] * shape[2], shape[2], 1]
    places = voxels.searchsorted(ahead).clip(max=len(voxels) - 1).astype(np.int32)
    joined = voxels[places] == ahead
    lengths = np.broadcast_to(np.array(spacing, float), joined.shape)[joined]
    starts = np.r_[0, joined.sum(1).cumsum()].astype(np.int32)
    return csr_array((lengths, places[joined], starts), (len(voxels),) * 2)
