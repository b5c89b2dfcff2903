"""A path along the middle of the lumen."""

import numpy as np
import torch
from torch import Tensor

from torchct.colonography.lumen import Lumen
from torchct.colonography.voxels import Spacing, box_around

_SMOOTHING = 5.0  # steps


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
    from scipy import ndimage
    from skimage.graph import MCP_Geometric

    if not 1 <= segment <= lumen.segments:
        raise ValueError(f"The lumen has segments 1 to {lumen.segments}, not {segment}.")
    mask = (lumen.labels == segment).numpy()
    box = box_around(mask, spacing, 0)
    mask = np.pad(mask[box], 1)
    depth = ndimage.distance_transform_edt(mask, spacing)

    def deepest(region: np.ndarray) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index((depth * region).argmax(), mask.shape)))

    start = deepest(np.arange(len(mask))[:, None, None] <= 1 + 8 / spacing[0])
    along = MCP_Geometric(np.where(mask, 1.0, -1.0), sampling=tuple(spacing)).find_costs([start])[0]
    end = deepest(mask & (along > along[mask].max() - 12))
    search = MCP_Geometric(
        np.where(mask, 1 / np.maximum(depth, 0.1) ** 2, -1.0), sampling=tuple(spacing)
    )
    search.find_costs([start], [end])
    path = np.array(search.traceback(end), dtype=np.float64)

    # Smoothing moves a point by at most half its clearance, so that it stays inside.
    shift = ndimage.gaussian_filter1d(path, _SMOOTHING, 0, mode="nearest") - path
    room = (
        depth[tuple(path.astype(int).T)]
        / 2
        / np.maximum(np.linalg.norm(shift * spacing, axis=1), 1e-9)
    )
    points = (path + shift * np.minimum(room, 1)[:, None] + [s.start - 1 for s in box]) * spacing
    length = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
    even = np.linspace(0, length[-1], max(2, round(length[-1]) + 1))
    return torch.from_numpy(np.stack([np.interp(even, length, axis) for axis in points.T], 1))
