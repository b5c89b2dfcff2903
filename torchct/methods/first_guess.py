"""Where an iterative solve starts."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchct._findings import muted
from torchct.geometry.grid import Grid, VolumeGrid, with_slices
from torchct.geometry.helical import HelicalBeam, z_reach
from torchct.geometry.volumetric import AnyGrid, AnyScan, slices_in_sight
from torchct.operators.rough_fbp import RoughFBP
from torchct.operators.wedge import WedgeFBP

_AIR = 0.2  # of an image's mean


@torch.no_grad()
def backprojected(scan: AnyScan, grid: AnyGrid, y: Tensor, window: str = "ramp") -> Tensor:
    """Reconstruct by FBP, FDK or the wedge method. Slices out of reach repeat the nearest.

    A volume that none of them can give is 0.
    """
    with muted():  # A limited angle does no harm to a start.
        if not isinstance(grid, VolumeGrid):
            return RoughFBP(scan, grid, window)(y)  # type: ignore[arg-type]
        with suppress(ValueError):
            return (_by_wedge if isinstance(scan, HelicalBeam) else _by_fdk)(scan, grid, y, window)
    return y.new_zeros(*y.shape[:-3], *grid.shape)


def _by_fdk(scan: Any, grid: VolumeGrid, y: Tensor, window: str) -> Tensor:
    seen = slices_in_sight(scan, grid)
    inner = RoughFBP(scan, with_slices(grid, seen), window)(y)
    return continued(inner, range(-seen.start, grid.shape[0] - seen.start))


def _by_wedge(scan: Any, grid: VolumeGrid, y: Tensor, window: str) -> Tensor:
    """Run `WedgeFBP` on a centred grid, and cut this grid out of it, to the nearest pixel."""
    (_, rows, columns), (right, up) = grid.shape, (round(c / grid.spacing) for c in grid.center[:2])
    plane = Grid((rows + 2 * abs(up), columns + 2 * abs(right)), grid.spacing)
    z = grid.slice_positions().clamp(-z_reach(scan), z_reach(scan))
    volume = WedgeFBP(scan, plane, z, window)(y)
    return volume.narrow(-2, abs(up) - up, rows).narrow(-1, abs(right) + right, columns)


def continued(volume: Tensor, slices: range) -> Tensor:
    """Return these slices of a volume, repeating its first and last for those beyond it."""
    if slices == range(count := volume.shape[-3]):
        return volume
    index = torch.arange(slices.start, slices.stop, device=volume.device)
    return volume.index_select(-3, index.clamp(0, count - 1))


def with_quiet_air(image: Tensor) -> Tensor:
    """Smooth the air, whose noise, clipped at 0, would be a haze that is slow to clear."""
    smooth = image
    for _ in range(3):
        planes = pad(smooth.reshape(-1, 1, *image.shape[-2:]), [2] * 4)
        smooth = avg_pool2d(planes, 5, 1).view(image.shape)
    air = smooth < _AIR * smooth.abs().mean((-2, -1), keepdim=True)
    return torch.where(air, smooth, image)
