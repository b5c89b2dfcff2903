"""The tables from which coordinate descent computes the projector's columns."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchct.geometry.grid import Grid
from torchct.geometry.vector import VectorBeam, poses_of
from torchct.geometry.volumetric import PlaneScan
from torchct.kernels.tables import TILE, Lines, Pixels, Shadows
from torchct.operators.backends.cpu import as_arrays, placed
from torchct.operators.plans.elements import in_bands, pixel_table, ray_tables

_BLOCK = 2 * TILE
_FAR = 1e6  # pixels by which a ray beside the grid misses


class Columns(NamedTuple):
    table: Lines
    lengths: np.ndarray  # mm of each ray in a row
    tiles: np.ndarray  # (top, left) of each
    outline: Pixels | Shadows  # for each tile, the corners of what its pixels' footprints cover


@lru_cache(maxsize=1)
def columns_of(scan: PlaneScan, grid: Grid, model: str, dtype: torch.dtype) -> Columns:
    tiles = _tiles(grid)
    return Columns(*_lines(scan, grid, model, dtype), tiles, _outline(scan, grid, tiles, dtype))


def _lines(scan: PlaneScan, grid: Grid, model: str, dtype: torch.dtype) -> tuple[Lines, np.ndarray]:
    views, channels = scan.shape
    lines = torch.tensor([_FAR, 0, 0, 1], dtype=dtype, device="cpu").repeat(views * channels, 1)
    widths = lines.new_ones(len(lines) if model == "strip" else 0, 3)
    for some in torch.arange(views, device="cpu").split(256):
        for transposed, rays in ray_tables(scan, grid, model, some):
            order, at = [0, 2, 1] if transposed else [0, 1, 2], rays.target + some[0] * channels
            start, back = rays.origin - rays.slope * rays.middle, -torch.ones_like(rays.slope)
            line = torch.stack([start, rays.slope, back, rays.length], 1)
            lines[at] = line[:, [*order, 3]].to(dtype)
            if model == "strip":
                start = rays.width - rays.widening * rays.middle
                widths[at] = torch.stack([start, rays.widening, 0 * start], 1)[:, order].to(dtype)
    return Lines(lines[:, :3].numpy(), widths.numpy(), model == "siddon"), lines[:, 3].numpy()


def _tiles(grid: Grid) -> np.ndarray:
    return np.mgrid[: grid.shape[0] : TILE, : grid.shape[1] : TILE].reshape(2, -1).T.copy()


def sweep_order(tiles: np.ndarray, sweep: int) -> np.ndarray:
    """Shuffle the tiles for each sweep: a fixed order converges slowly and leaves its pattern.

    Neighbouring tiles go in small blocks, since they share rays that then stay in the cache.
    """
    random = np.random.default_rng(sweep)
    blocks = (tiles + random.integers(_BLOCK, size=2)) // _BLOCK
    rank = random.random(blocks.max(0) + 1)[blocks[:, 0], blocks[:, 1]]
    return np.lexsort((random.random(len(tiles)), rank))


def _outline(
    scan: PlaneScan, grid: Grid, tiles: np.ndarray, dtype: torch.dtype
) -> Pixels | Shadows:
    """Return the corners of the octagon that a ray must cross to weight a tile's pixels.

    No ray weights a pixel that it misses by a whole pixel along both its row and its column.
    """
    first = torch.from_numpy(tiles).double()
    size = first.new_tensor(grid.shape)
    (top, left), (bottom, right) = first.T, (first + TILE - 1).minimum(size - 1).T
    rows = torch.stack([top - 1, top - 1, top, top, bottom, bottom, bottom + 1, bottom + 1], 1)
    columns = torch.stack([left, right, left - 1, right + 1, left - 1, right + 1, left, right], 1)
    x = (columns.flatten() - (size[1] - 1) / 2) * grid.spacing
    y = ((size[0] - 1) / 2 - rows.flatten()) * grid.spacing
    if isinstance(scan, VectorBeam):
        return as_arrays(placed(_shadows(scan, x, y), dtype, x.device))
    return as_arrays(placed(pixel_table(scan, grid, x, y, scan.angles, dtype), dtype, x.device))


def _shadows(scan: VectorBeam, x: Tensor, y: Tensor) -> Shadows:
    corners = x.new_tensor([[1, 0, 0], [0, 1, 0], [0, 0, 0]])
    channel, _, depth = poses_of(scan).shadows(corners).unbind(-1)
    # Both are linear in the point, so those three give their coefficients.
    values = torch.stack([(channel + (scan.channels - 1) / 2) * depth, depth])
    values[..., :2] -= values[..., 2:]
    if (values[1, :, 2] <= values[1, :, :2].abs() @ torch.stack([x.max(), y.max()])).any():
        raise ValueError(
            "CoordinateDescent needs all the grid ahead of each source, as its detector faces. Use"
            " ConjugateGradient."
        )
    return Shadows(x, y, in_bands(values.mT.flatten(0, 1)))
