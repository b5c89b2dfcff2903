"""Maps that sample a table (see `kernels.tables`), in plain torch for any device."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct._derivatives import derivative
from torchct.kernels.tables import FLAT, LEAST_SLOPE, LEAST_WIDTH, PARALLEL, Pixels, Rays
from torchct.operators.backends.cpu import Pass, SampledMap

_CHUNK = 1 << 20  # samples in memory at once

# The position in each row, the weight to share out, and the widths of one or two boxes.
_Footprint = tuple[Tensor, Tensor, Tensor, Tensor | None]


def run_reference(plan: SampledMap, stack: Tensor, adjoint: bool) -> Tensor:
    """Apply a map that was planned without symmetries."""
    result = stack.new_zeros(len(stack), *(plan.table_shape if adjoint else plan.values_shape))
    table, values = (result, stack.flatten(-2)) if adjoint else (stack, result.flatten(-2))
    for one in plan.passes:
        oriented = table.mT if one.transposed else table
        padded = _padded(torch.zeros_like(oriented) if adjoint else oriented)
        flat = padded.flatten(1)
        for part in _parts(one, oriented, values):
            target = one.elements.target[part].long()
            for index, weight in _taps(one, part, oriented.shape, values.shape[1], plan.span):
                if adjoint:
                    shares = weight * values[..., target, None]
                    flat.index_add_(1, index.flatten(), shares.flatten(1))
                else:
                    values.index_add_(-1, target, (weight * flat[:, index]).sum(-1))
        if adjoint:
            oriented += (padded[:, 1:-1] if one.heights else padded)[..., 1:-1]
    return result


def pairing(plan: SampledMap, table: Tensor, values: Tensor) -> Tensor:
    """Return a scalar whose gradient to the plan's tensors is that of values . map(table).

    Each chunk is differentiated at once, so that no graph of all the samples is kept.
    """
    total, values = table.new_zeros(()), values.flatten(-2)
    for one in plan.passes:
        oriented = table.mT if one.transposed else table
        flat, leaves = _padded(oriented).flatten(1), list[tuple[Tensor, Tensor]]()
        one = one._replace(elements=_cut(one.elements, leaves), heights=_cut(one.heights, leaves))
        for part in _parts(one, oriented, values) if leaves else ():
            wanted = values[..., one.elements.target[part].long(), None]
            taps = _taps(one, part, oriented.shape, values.shape[1], plan.span)
            shares = [(weight * (wanted * flat[:, index]).sum(0)).sum() for index, weight in taps]
            torch.stack(shares).sum().backward()
        for learned, leaf in leaves:
            total = total + (0 if leaf.grad is None else (learned * leaf.grad).sum())
    return total


def linearised(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """Return a scalar with the gradient of function(at), but without that function's graph."""
    with torch.no_grad():
        gradient = derivative(function, at)
    return (at * gradient).sum()


def _cut(table: Any, leaves: list[tuple[Tensor, Tensor]]) -> Any:
    """Replace each tensor that wants a gradient by a new leaf, and add the pair to `leaves`."""
    for name, value in (table._asdict() if table else {}).items():
        if getattr(value, "requires_grad", False):
            leaves.append((value, value.detach().requires_grad_()))
            table = table._replace(**{name: leaves[-1][1]})
    return table


def _padded(table: Tensor) -> Tensor:
    """Pad each row, and each column along z, with a zero that stands for everything beyond."""
    return pad(table, (1, 1, 0, 0, 1, 1) if table.ndim == 4 else (1, 1)).contiguous()


def _parts(one: Pass, table: Tensor, values: Tensor) -> Iterator[slice]:
    size = max(1, _CHUNK // (values.shape[:-1].numel() * table.shape[-2]))
    return (slice(first, first + size) for first in range(0, len(one.elements.target), size))


def _taps(
    one: Pass, part: slice, shape: torch.Size, height: int, span: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield flat indices into the padded table, and weights, each ([height,] elements, rows)."""
    elements, (rows, columns) = one.elements, shape[-2:]
    row = torch.arange(rows, device=elements.target.device)
    if isinstance(elements, Rays):
        position, scale, a, b = _ray_footprint(elements, part, row, span > 0)
    else:
        position, scale, a, b = _pixel_footprint(elements, part, rows, span > 0)
    levels = list(_shares(_levels(one, part, row, scale, height), a)) if one.heights else []
    for column, share in _shares(position, a) if b is None else _wide_shares(position, a, b, span):
        index, weight = row * (columns + 2) + column.clamp(-1, columns).long() + 1, share * scale
        if not levels:
            yield index, weight
        for level, own in levels:
            yield (
                index + (level.clamp(-1, shape[1]).long() + 1) * rows * (columns + 2),
                weight * own,
            )


def _levels(one: Pass, part: slice, row: Tensor, scale: Tensor, height: int) -> Tensor:
    heights = one.heights
    entry = torch.arange(height, device=row.device).to(scale)[:, None, None] + heights.first
    if isinstance(e := one.elements, Rays):
        base, rise, gain, growth = (field[part, None] for field in heights[:4])
        held = (row - row % heights.run).to(gain) + ((heights.run - 1) / 2 - e.middle)
        return base + rise * held + (gain + growth * held) * entry
    beyond = e.y[part, None] * e.cos[row] - e.x[part, None] * e.sin[row]
    return heights.base[row] + heights.gain[row] * scale.sqrt() * (
        entry - heights.rise[row] * beyond
    )


def _shares(position: Tensor, width: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the cells that a box, at most one cell wide, falls into, and its share in each."""
    left = position.floor()
    left_share = ((left + 0.5 - position) / width + 0.5).clamp(0, 1)
    yield left, left_share
    yield left + 1, 1 - left_share


def _wide_shares(
    position: Tensor, a: Tensor, b: Tensor, span: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the cells and shares of a trapezoid: two boxes, a and b wide, convolved."""
    narrow, wide, reach = a.minimum(b).clamp(min=LEAST_WIDTH), a.maximum(b), (a + b) / 2

    def soft_ramp(place: Tensor) -> Tensor:
        return (place + narrow / 2).relu().minimum(narrow) ** 2 / (2 * narrow) + (
            place - narrow / 2
        ).relu()

    def share_below(place: Tensor) -> Tensor:
        place = place.clamp(-reach, reach)
        return (soft_ramp(place + wide / 2) - soft_ramp(place - wide / 2)) / wide

    column = (position - reach + 0.5).floor().clamp(min=0)
    below = share_below(column - position - 0.5)
    for _ in range(span):
        above = share_below(column - position + 0.5)
        yield column, above - below
        column, below = column + 1, above


def _ray_footprint(rays: Rays, part: slice, row: Tensor, wide: bool) -> _Footprint:
    slope, row = rays.slope[part, None], row.to(rays.slope.dtype) - rays.middle
    position, length = rays.origin[part, None] + slope * row, rays.length[part, None]
    if wide:
        width = rays.width[part, None] + rays.widening[part, None] * row
        return position, length, slope.abs(), width.clamp(min=LEAST_WIDTH)
    box = slope.abs().clamp(min=LEAST_SLOPE) if rays.siddon else slope.new_ones(())
    return position, length, box, None


def _pixel_footprint(pixels: Pixels, part: slice, views: int, wide: bool) -> _Footprint:
    x, y = pixels.x[part, None], pixels.y[part, None]
    cos, sin, radius = pixels.cos[:views], pixels.sin[:views], pixels.source_to_center[:views]
    across = x * cos + y * sin
    depth = y * cos - x * sin + radius
    if pixels.detector == PARALLEL:
        place, scale = across, torch.ones_like(across)
    elif pixels.detector == FLAT:
        place, scale = across / depth, depth**-2
    else:
        place, scale = torch.atan2(across, depth), 1 / (across**2 + depth**2)
    position = place * pixels.scale + pixels.centre
    if not wide:
        return position, scale, x.new_ones(()), None
    if pixels.detector != PARALLEL:  # use the vector from the source instead
        cos, sin = cos * radius + y, sin * radius - x
    magnified = scale * (pixels.side * pixels.scale)
    return position, scale, cos.abs() * magnified, sin.abs() * magnified
