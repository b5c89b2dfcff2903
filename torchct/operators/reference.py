"""Maps that sample a table (see `kernels.tables`), in plain torch for any device."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct.kernels.tables import FLAT, LEAST_SLOPE, PARALLEL, Pixels, Rays
from torchct.operators.sampled import SampledMap

_CHUNK = 1 << 20  # samples in memory at once


def run_reference(plan: SampledMap, stack: Tensor, adjoint: bool) -> Tensor:
    """Apply a map that was planned without symmetries."""
    result = stack.new_zeros(len(stack), *(plan.table_shape if adjoint else plan.values_shape))
    table, values = (result, stack.flatten(1)) if adjoint else (stack, result.flatten(1))
    for elements, _, transposed in plan.passes:
        oriented = table.mT if transposed else table
        items, rows, columns = oriented.shape
        # A zero at each end of a row stands for everything beyond it.
        padded = pad(torch.zeros_like(oriented) if adjoint else oriented, (1, 1)).flatten(1)
        chunk = max(1, _CHUNK // (items * rows))
        for first in range(0, len(elements.target), chunk):
            part = slice(first, first + chunk)
            target = elements.target[part].long()
            for index, weight in _taps(elements, part, rows, columns):
                if adjoint:
                    shares = weight * values[:, target, None]
                    padded.index_add_(1, index.flatten(), shares.flatten(1))
                else:
                    values.index_add_(1, target, (weight * padded[:, index]).sum(-1))
        if adjoint:
            oriented += padded.view(items, rows, columns + 2)[..., 1:-1]
    return result


def _taps(
    elements: Rays | Pixels, part: slice, rows: int, columns: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Flat indices into the padded table and their weights, each (elements, rows)."""
    row = torch.arange(rows, device=elements.target.device)
    if isinstance(elements, Rays):
        position, width, scale = _ray_footprint(elements, part, row)
    else:
        position, width, scale = _pixel_footprint(elements, part, rows)
    left = position.floor()
    left_share = ((left + 0.5 - position) / width + 0.5).clamp(0, 1)
    for column, share in (left, left_share), (left + 1, 1 - left_share):
        yield row * (columns + 2) + column.clamp(-1, columns).long() + 1, share * scale


def _ray_footprint(rays: Rays, part: slice, row: Tensor) -> tuple[Tensor, Tensor | float, Tensor]:
    slope = rays.slope[part, None]
    position = rays.origin[part, None] + slope * (row.to(slope.dtype) - rays.middle)
    width = slope.abs().clamp(min=LEAST_SLOPE) if rays.siddon else 1.0
    return position, width, rays.length[part, None]


def _pixel_footprint(pixels: Pixels, part: slice, views: int) -> tuple[Tensor, float, Tensor]:
    x, y = pixels.x[part, None], pixels.y[part, None]
    cos, sin = pixels.cos[:views], pixels.sin[:views]
    across = x * cos + y * sin
    depth = y * cos - x * sin + pixels.source_to_center
    if pixels.detector == PARALLEL:
        place, scale = across, torch.ones_like(across)
    elif pixels.detector == FLAT:
        place, scale = across / depth, depth**-2
    else:
        place, scale = torch.atan2(across, depth), 1 / (across**2 + depth**2)
    return place * pixels.scale + pixels.centre, 1.0, scale
