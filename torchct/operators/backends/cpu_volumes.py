"""Lifted maps that share a volume (see `kernels.tables.Heights`), run by the compiled kernels."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from torch import Tensor

from torchct.kernels.tables import BAND, BUNDLE, LINE, Columnar, Rays, aligned_zeros
from torchct.kernels.threads import in_parallel
from torchct.operators.backends.cpu import Pass, SampledMap, as_arrays
from torchct.operators.backends.cpu_slopes import lifted_pairing

_PIECE = 1 << 19  # samples of the data that are prepared together, and so stay in the cache


def to_each(
    maps: Sequence[SampledMap], groups: Sequence[slice], volume: Tensor, adjoint: bool
) -> Iterator[tuple[slice, Tensor]]:
    """Apply each group's map, or its adjoint, to one volume. Yield a few views at a time."""
    source = _zeros(volume, volume.shape, is_table=not adjoint)
    _transpose(volume, source, 0, packs=True)
    shapes = [plan.table_shape if adjoint else plan.values_shape for plan in maps]
    room = _zeros(volume, max(shapes), is_table=adjoint)
    for n, (plan, group, (height, rows, columns)) in enumerate(
        zip(maps, groups, shapes, strict=True)
    ):
        if n:
            room.flat.fill(0)
        _apply(plan, source, result := room._replace(rows=rows), adjoint)
        for own, views in _pieces(group, result):
            part = volume.new_empty(height, len(own), columns)
            _transpose(part, result, own.start, packs=False)
            yield views, part


def from_all(
    maps: Sequence[SampledMap],
    groups: Sequence[slice],
    read: Callable[[slice], Tensor],
    adjoint: bool,
    out: Tensor,
) -> None:
    """Apply each group's map, or its adjoint, to the views that it reads. Put the sum in `out`."""
    result = _zeros(out, out.shape, is_table=adjoint)
    for plan, source in zip(maps, _read_in_turn(maps, groups, read, out, adjoint), strict=True):
        _apply(plan, source, result, adjoint)
    _transpose(out, result, 0, packs=False)


def pairing(
    maps: Sequence[SampledMap],
    groups: Sequence[slice],
    read: Callable[[slice], Tensor],
    volume: Tensor,
    is_table: bool,
) -> Tensor:
    """Return a scalar with the maps' gradient of the product of a volume and the views it reads."""
    columns, total = _zeros(volume, volume.shape, is_table), volume.new_zeros(())
    _transpose(volume, columns, 0, packs=True)
    for plan, data in zip(maps, _read_in_turn(maps, groups, read, volume, is_table), strict=True):
        total = total + lifted_pairing(plan, *((columns, data) if is_table else (data, columns)))
    return total


def _read_in_turn(
    maps: Sequence[SampledMap],
    groups: Sequence[slice],
    read: Callable[[slice], Tensor],
    like: Tensor,
    as_values: bool,
) -> Iterator[Columnar]:
    """Yield each group's views as columns, all in the same memory."""
    shapes = [plan.values_shape if as_values else plan.table_shape for plan in maps]
    room = _zeros(like, max(shapes), is_table=not as_values)
    for group, (_, rows, _) in zip(groups, shapes, strict=True):
        for own, views in _pieces(group, data := room._replace(rows=rows)):
            _transpose(read(views).contiguous(), data, own.start, packs=True)
        yield data


def packed(planes: Tensor) -> Columnar:
    """Return the columns of contiguous planes, without the help of other threads."""
    from torchct.kernels.transposing import transpose

    columns = _zeros(planes, planes.shape, is_table=True)
    transpose(planes.numpy(), columns, 0, True, 0, columns.rows)
    return columns


def _pieces(group: slice, data: Columnar) -> Iterator[tuple[range, slice]]:
    """Yield a few of a group's views at a time, as they count within it and in the whole scan."""
    size = max(_PIECE // (data.height * data.columns), 1)
    for first in range(0, data.rows, size):
        views = range(group.start, group.stop, group.step)[first : first + size]
        yield range(first, first + len(views)), slice(views.start, views.stop, views.step)


def _zeros(like: Tensor, shape: Sequence[int], is_table: bool) -> Columnar:
    """Return zeros. Steps are odd numbers of lines, or a ray's taps would share sets of the cache.

    The rows of values follow each other without a gap, as elements give them one flat index.
    """
    height, rows, columns = shape
    step = (math.ceil((height + 2) / LINE) | 1) * LINE
    row_step = (columns | is_table) * step
    flat = aligned_zeros(rows * row_step + 5 * LINE, like.numpy().dtype)
    return Columnar(flat, rows, columns, height, row_step, step)


def _transpose(planes: Tensor, packed: Columnar, top: int, packs: bool) -> None:
    from torchct.kernels.transposing import transpose

    job = partial(transpose, planes.numpy(), packed, top, packs)
    in_parallel(job, planes.shape[1], planes.numel())


def _apply(plan: SampledMap, source: Columnar, result: Columnar, adjoint: bool) -> None:
    table, values = (result, source) if adjoint else (source, result)
    for one in plan.passes:
        _sample(table.transposed if one.transposed else table, values, one, adjoint)


def _sample(table: Columnar, values: Columnar, one: Pass, spread: bool) -> None:
    """Run the kernel. Threads own separate outputs, so their number does not affect results."""
    from torchct.kernels.column_notes import new_scratch
    from torchct.kernels.sampling_3d import gather_rays, spread_elements
    from torchct.kernels.voxel_sampling import gather_pixels

    geometry = as_arrays(one.elements), as_arrays(one.heights)
    count, bands = len(one.elements.target), math.ceil(table.rows / BAND)
    gather = gather_rays if isinstance(one.elements, Rays) else gather_pixels
    sample = spread_elements if spread else gather

    def job(first: int, last: int) -> None:
        own = first * BUNDLE, min(last * BUNDLE, count)
        ranges = ((0, count), (first, last)) if spread else (own, (0, bands))
        sample(table, values, *geometry, *ranges, new_scratch(table))

    jobs = bands if spread else math.ceil(count / BUNDLE)
    in_parallel(job, jobs, count * table.rows * values.height // LINE)
