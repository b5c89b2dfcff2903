"""Lifted maps that share a volume (see `kernels.tables.Heights`), run by the compiled kernels."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from torchct.kernels.tables import BAND, BUNDLE, GAP, LANES, Columnar
from torchct.kernels.threads import in_parallel
from torchct.operators.backends.cpu import Pass, SampledMap, as_arrays


def to_each(maps: Sequence[SampledMap], volume: Tensor, adjoint: bool) -> Iterator[Tensor]:
    """Apply each map, or its adjoint, to one volume, and yield the results."""
    source = _packed(volume)
    for plan in maps:
        shape = plan.table_shape if adjoint else plan.values_shape
        result = _empty(volume, shape)
        _apply(plan, source, result, adjoint)
        yield _unpacked(result, volume.new_empty(shape))


def from_all(
    maps: Sequence[SampledMap], parts: Iterable[Tensor], adjoint: bool, out: Tensor
) -> None:
    """Apply each map, or its adjoint, to its own part of the data, and put the sum in `out`."""
    result = _empty(out, out.shape)
    for plan, part in zip(maps, parts, strict=True):
        _apply(plan, _packed(part.contiguous()), result, adjoint)
    _unpacked(result, out)


def _empty(like: Tensor, shape: Sequence[int]) -> Columnar:
    height, rows, columns = shape
    step = height + -height % LANES + GAP
    flat = like.new_empty(rows * columns * step + GAP).numpy()
    in_parallel(lambda first, last: flat[first:last].fill(0), len(flat), len(flat) // LANES)
    return Columnar(flat, rows, columns, height, columns * step, step)


def _packed(planes: Tensor) -> Columnar:
    _transpose(planes, packed := _empty(planes, planes.shape), packs=True)
    return packed


def _unpacked(packed: Columnar, planes: Tensor) -> Tensor:
    _transpose(planes, packed, packs=False)
    return planes


def _transpose(planes: Tensor, packed: Columnar, packs: bool) -> None:
    from torchct.kernels.transposing import STRIP, transpose

    flat: np.ndarray = planes.view(len(planes), -1).numpy()
    job = partial(transpose, flat, packed.flat, packed.column_step, packs)
    in_parallel(job, math.ceil(flat.shape[1] / STRIP), flat.size)


def _apply(plan: SampledMap, source: Columnar, result: Columnar, adjoint: bool) -> None:
    table, values = (result, source) if adjoint else (source, result)
    turned = Columnar(
        table.flat, table.columns, table.rows, table.height, table.column_step, table.row_step
    )
    for one in plan.passes:
        _sample(turned if one.transposed else table, values, one, adjoint)


def _sample(table: Columnar, values: Columnar, one: Pass, spread: bool) -> None:
    """Run the kernel. Threads own separate outputs, so their number does not affect results."""
    from torchct.kernels.sampling_3d import new_scratch, sample_columns

    geometry = as_arrays(one.elements), as_arrays(one.heights)
    count, bands = len(one.elements.target), math.ceil(table.rows / BAND)

    def job(first: int, last: int) -> None:
        own = first * BUNDLE, min(last * BUNDLE, count)
        ranges = ((0, count), (first, last)) if spread else (own, (0, bands))
        sample_columns(table, values, *geometry, *ranges, spread, new_scratch(table))

    jobs = bands if spread else math.ceil(count / BUNDLE)
    in_parallel(job, jobs, count * table.rows * values.height // LANES)
