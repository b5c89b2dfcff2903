"""A ridge prior's sums in plain torch, a few filters at a time so that little is held.

Here x is in units of delta. `axes` is 2 for images and 3 for volumes, and a result is the mean over
their families of planes. The tables are those of `RidgePrior._tables`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d, pad

from torchct.kernels.tables import PRODUCT, SLOPE
from torchct.objectives.recomputed import sum_of_parts

_RESPONSES_AT_ONCE = 1 << 20  # while a gradient is recomputed, which holds each about 25 times
_FILTERS_AT_ONCE = 6  # in the closed forms, which hold each response about 5 times


def normals(axes: int) -> tuple[int, ...]:
    """Return the axes that are normal to the filtered planes."""
    return (-3, -2, -1) if axes == 3 else (-3,)


def costs(x: Tensor, tables: Sequence[Tensor], axes: int) -> Tensor:
    """Return each item's cost."""
    return sum_of_parts(_parts(_costs, x, tables, axes), [x, *tables]) / len(normals(axes))


def slope(x: Tensor, tables: Sequence[Tensor], axes: int, known: Tensor) -> Tensor:
    """Return half the gradient of the costs, whose value is `known`, with its own gradients."""
    return sum_of_parts(_parts(_slope, x, tables, axes), [x, *tables], known)


def torch_sums(
    tables: Sequence[Tensor],
    axes: int,
    kind: int,
    u: Tensor,
    v: Tensor | None,
    delta: Tensor,
    scale: Tensor,
) -> tuple[Tensor, Tensor]:
    """Act as `ridge_sums`, on any device."""
    x, families = u / delta, normals(axes)
    sums, totals = torch.zeros_like(x), []
    for taps, floors, pieces in zip(
        *(t.to(u).split(_FILTERS_AT_ONCE) for t in tables), strict=True
    ):
        total = u.new_zeros(())
        for axis in families:
            t = _responses(x, taps, axis)
            if kind == PRODUCT and v is not None:
                forces = _curvature(t, floors, pieces).mul_(_responses(v, taps, axis))
            elif kind == SLOPE:
                total = total + _of_items(_potential(t, floors, pieces), x, axes)
                forces = _stiffness(t, floors, pieces).mul_(t)
            else:
                forces = _stiffness(t, floors, pieces)
                total = total + _of_items(forces, x, axes)
            sums += _spread(forces, taps if kind in (SLOPE, PRODUCT) else taps * taps, axis, x)
        totals.append(total.expand(*x.shape[:-axes], len(taps)))
    return sums * (scale / len(families)), torch.cat(totals, -1) / len(families)


def _parts(
    function: Callable[..., Tensor], x: Tensor, tables: Sequence[Tensor], axes: int
) -> list[Callable[..., Tensor]]:
    together = max(1, _RESPONSES_AT_ONCE // max(1, x.numel()))

    def part(axis: int, first: int, x: Tensor, *tables: Tensor) -> Tensor:
        return function(x, axis, axes, *(table[first : first + together] for table in tables))

    firsts = range(0, len(tables[0]), together)
    return [partial(part, axis, first) for axis in normals(axes) for first in firsts]


def _costs(x: Tensor, axis: int, axes: int, taps: Tensor, *shape: Tensor) -> Tensor:
    return _of_items(_potential(_responses(x, taps, axis), *shape), x, axes).sum(-1)


def _slope(x: Tensor, axis: int, axes: int, taps: Tensor, *shape: Tensor) -> Tensor:
    t = _responses(x, taps, axis)
    return _spread(t * _stiffness(t, *shape), taps / len(normals(axes)), axis, x)


def _potential(t: Tensor, floors: Tensor, pieces: Tensor) -> Tensor:
    return t * t * _over_kinks(t, floors, pieces, lambda a, b, r: r * (2 * a + 2 * b * r) / (1 + r))


def _stiffness(t: Tensor, floors: Tensor, pieces: Tensor) -> Tensor:
    """Return psi'(t) / 2 t."""
    return _over_kinks(t, floors, pieces, lambda a, b, r: r * a.addcmul(b * r, r))


def _curvature(t: Tensor, floors: Tensor, pieces: Tensor) -> Tensor:
    """Return psi''(t) / 2."""
    return _over_kinks(t, floors, pieces, lambda a, b, r: r**3 * (a - 2 * b).addcmul(3 * b * r, r))


def _over_kinks(t: Tensor, floors: Tensor, pieces: Tensor, kink: Callable[..., Tensor]) -> Tensor:
    total = floors[:, None, None]
    for a, b, sharpness in pieces.permute(1, 2, 0)[..., None, None]:
        total = total + kink(a, b, (1 + t * t * sharpness).rsqrt())
    return total


def _responses(x: Tensor, taps: Tensor, axis: int) -> Tensor:
    """Return each filter's response to each plane, as (planes, filters, rows, columns)."""
    planes = x.movedim(axis, -3) if x.ndim > 2 else x
    planes = planes.reshape(math.prod(planes.shape[:-2]), 1, *planes.shape[-2:])
    return conv2d(pad(planes, [taps.shape[1] // 2] * 4, "replicate"), taps[:, None])


def _spread(forces: Tensor, taps: Tensor, axis: int, x: Tensor) -> Tensor:
    """Apply the adjoint of `_responses`."""
    planes = torch.ops.aten.replication_pad2d_backward(
        conv_transpose2d(forces, taps[:, None]), forces[:, :1].detach(), [taps.shape[1] // 2] * 4
    )
    if x.ndim == 2:
        return planes.view(x.shape)
    return planes.view(x.movedim(axis, -3).shape).movedim(-3, axis)


def _of_items(values: Tensor, x: Tensor, axes: int) -> Tensor:
    """Sum values like the responses over each item, to (..., filters)."""
    batch = x.shape[:-axes]
    planes = len(values) // max(1, math.prod(batch))
    return values.sum((2, 3)).view(*batch, planes, values.shape[1]).sum(-2)
