"""Gradients to the geometry of the maps that sample a table, by the compiled kernels."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct.kernels.tables import BAND, MARGIN, PIXEL_SUMS, RAY_SUMS, Columnar, Rays
from torchct.kernels.threads import in_parallel
from torchct.operators.backends.cpu import Pass, SampledMap, as_arrays


def takes(plan: SampledMap) -> bool:
    """Return whether it interpolates linearly. Boxes and strips also change their widths."""
    return not (plan.span or any(getattr(one.elements, "siddon", False) for one in plan.passes))


def pairing(plan: SampledMap, tables: Tensor, values: Tensor) -> Tensor:
    """Return a scalar whose gradient to a plane map's tensors is that of values . map(tables)."""
    from torchct.kernels.slopes import slopes_in_plane

    total, flat = tables.new_zeros(()), values.detach().flatten(-2).contiguous().numpy()
    for one in plan.passes:
        table = tables.detach().mT if one.transposed else tables.detach()
        table = pad(table, (MARGIN, MARGIN, 0, -table.shape[-2] % BAND)).contiguous()
        loop = partial(slopes_in_plane, table.numpy(), flat, as_arrays(one.elements))
        total = total + _paired(one, loop, table.shape[-2], len(table), flat.dtype)
    return total


def lifted_pairing(plan: SampledMap, table: Columnar, values: Columnar) -> Tensor:
    """Return the same for a lifted map, from its packed columns."""
    from torchct.kernels.column_notes import new_scratch
    from torchct.kernels.slopes import slopes_in_volume

    def loop(own: Columnar, one: Pass, *rest: object) -> None:
        geometry, found = map(as_arrays, (one.elements, one.heights)), np.empty((4, BAND), dtype)
        slopes_in_volume(
            own, values, *geometry, *rest, new_scratch(own), new_scratch(own)[3], found
        )

    total, dtype = torch.zeros((), device="cpu"), table.flat.dtype
    for one in plan.passes:
        own = table.transposed if one.transposed else table
        total = total + _paired(one, partial(loop, own, one), own.rows, values.height, dtype)
    return total


def _paired(one: Pass, loop: Callable[..., None], rows: int, depth: int, dtype: np.dtype) -> Tensor:
    """Run a kernel. Threads own separate sums, so their number does not affect results."""
    count, bands = len(one.elements.target), math.ceil(rows / BAND)
    is_rays = isinstance(one.elements, Rays)
    names = RAY_SUMS if is_rays else PIXEL_SUMS
    sums = np.zeros((len(names), count if is_rays else bands * BAND), dtype)

    def job(first: int, last: int) -> None:
        loop(*(((first, last), (0, bands)) if is_rays else ((0, count), (first, last))), sums)

    in_parallel(job, count if is_rays else bands, count * rows * math.ceil(depth / BAND))
    fields = one.elements._asdict() | (one.heights._asdict() if one.heights else {})
    total = torch.zeros((), device="cpu")
    for name, gradient in zip(names, torch.from_numpy(sums), strict=True):
        if getattr(field := fields.get(name), "requires_grad", False):
            total = total + ((field[: len(gradient)] if field.ndim else field) * gradient).sum()
    return total
