"""A simulation's image on the grid of its result."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchct.geometry.grid import VolumeGrid, centred_indices
from torchct.geometry.volumetric import AnyGrid


def resampled(
    image: Callable[[range], Tensor],
    own: AnyGrid,
    volume: VolumeGrid,
    slices: range,
    is_thin: bool = False,
) -> Tensor:
    """Return some of a volume's slices: means over larger voxels, and linear between smaller ones.

    The image is 0 beyond its `own` grid. A slice that `is_thin` is no thicker than the image's.
    """
    if own in (volume, volume.plane()):
        return image(slices)
    x, y, _ = (a - b for a, b in zip(volume.center, getattr(own, "center", (0,) * 3), strict=True))
    down, right = (
        _shares(centred_indices(new) * volume.spacing + shift, volume.spacing, old, own.spacing)
        for new, old, shift in zip(volume.shape[1:], own.shape[-2:], (-y, x), strict=True)
    )
    if not isinstance(own, VolumeGrid):
        return down @ image(slices).float() @ right.T
    heights = volume.slice_positions()[list(slices)] - own.center[2]
    thickness = 0 if is_thin else volume.slice_spacing
    up = _shares(heights, thickness, own.shape[0], own.slice_spacing)
    crossed = up.any(0).nonzero().flatten().tolist() or [0]
    planes = down @ image(range(crossed[0], crossed[-1] + 1)).float() @ right.T
    return torch.tensordot(up[:, crossed[0] : crossed[-1] + 1], planes, 1)


def _shares(middles: Tensor, width: float, cells: int, spacing: float) -> Tensor:
    """Return the share (middles, cells) that each of a centred row of cells has in each span."""
    width = max(width, spacing)
    apart = (middles[:, None] - centred_indices(cells) * spacing).abs()
    return (((width + spacing) / 2 - apart).clamp(0, spacing) / width).float()
