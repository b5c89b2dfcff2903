"""The sampling loop of `sampling.py` in 3D, with vectors along z, so that it needs no symmetry.

The taps within a plane are the fan's. They blend whole columns, which are then resampled in z.
"""

import numpy as np

from torchct.kernels.compiler import by_table_type, helper, kernel
from torchct.kernels.footprints import ROWS, footprint
from torchct.kernels.resampling import resample
from torchct.kernels.tables import BAND, BUNDLE, GAP, LANES, Array, Columnar, Heights, Pixels, Rays
from torchct.kernels.vectors import (
    Vector,
    Width,
    absolute,
    floor,
    load,
    maximum,
    minimum,
    ramp,
    sqrt,
    store,
    to_int32,
    width_of,
    zeros,
)

_NARROW, _WIDE = width_of(LANES), width_of(4 * LANES)

# For a bundle in a band, scratch holds the left taps, their weights, the right taps' weights and
# the gains. Then come a column, and room for `resample`.
Scratch = tuple[Array, Array, Array, Array, Array, Array]


def new_scratch(table: Columnar) -> Scratch:
    size, dtype = BUNDLE * BAND, table.flat.dtype
    column = np.zeros(table.height + 4 * GAP, dtype)
    column = column[-column.ctypes.data // column.itemsize % LANES :]
    near, far, gains = np.empty((3, size), dtype)
    return np.empty(size, np.int32), near, far, gains, column, np.empty(2, dtype)


def _ray_gains(rays: Rays, heights: Heights, ray: int, first_row: int, scale: Vector) -> Vector:
    row = ramp(rays.slope, ROWS) + (first_row + (heights.run - 1) / 2 - rays.middle)
    return row * heights.growth[ray] + heights.gain[ray]


def _pixel_gains(pixels: Pixels, heights: Heights, pixel: int, view: int, scale: Vector) -> Vector:
    return sqrt(scale) * heights.gain[pixel]


# Return the gain of a run that starts in each row.
_gains = by_table_type({Rays: _ray_gains, Pixels: _pixel_gains})


@helper
def _blend(
    table: Columnar,
    scratch: Scratch,
    taps: tuple[int, int],
    at: int,
    z: int,
    spread: bool,
    width: Width,
) -> None:
    """Blend the table's columns at a run's taps into a stretch of scratch, or `spread` it back."""
    left, near, far, _, column, _ = scratch
    flat, right = table.flat, table.column_step * (table.columns > 1)
    at += z
    if spread:
        value = load(column, GAP + z, width)
        for tap in range(np.uint64(taps[0]), np.uint64(taps[1])):
            place, a, b = at + left[tap] * table.column_step, near[tap], far[tap]
            store(flat, place, load(flat, place, width) + value * a)
            store(flat, place + right, load(flat, place + right, width) + value * b)
            at += table.row_step
    else:
        one = other = zeros(flat, width)
        for tap in range(np.uint64(taps[0]), np.uint64(taps[1])):
            place = at + left[tap] * table.column_step
            one += load(flat, place, width) * near[tap]
            other += load(flat, place + right, width) * far[tap]
            at += table.row_step
        store(column, GAP + z, one + other)


@helper
def _blend_one(
    table: Columnar, scratch: Scratch, tap: int, at: int, span: tuple[int, int], spread: bool
) -> None:
    """Blend as `_blend` does for a run of one row, whose weights can stay in registers."""
    left, near, far, _, column, _ = scratch
    flat, a, b = table.flat, near[tap], far[tap]
    one = at + left[tap] * table.column_step
    other = one + table.column_step * (table.columns > 1)
    for z in range(span[0], span[1], LANES):
        if spread:
            value = load(column, GAP + z, _NARROW)
            store(flat, one + z, load(flat, one + z, _NARROW) + value * a)
            store(flat, other + z, load(flat, other + z, _NARROW) + value * b)
        else:
            value = load(flat, one + z, _NARROW) * a + load(flat, other + z, _NARROW) * b
            store(column, GAP + z, value)


@helper
def _aligned(low: float, high: float, size: int) -> tuple[int, int]:
    """Return a range of whole vectors that covers the indices from low to high."""
    return int(min(max(low, 0.0), size)) & -LANES, int(max(min(high + 1, size), 0.0))


@helper
def _run(
    table: Columnar,
    values: Columnar,
    scratch: Scratch,
    taps: tuple[int, int],
    places: tuple[int, int],
    line: tuple[float, float],
    spread: bool,
) -> None:
    (at, own), (start, step), (column, moves) = places, line, scratch[4:]
    inverse = 1 / step
    lowest, highest = start - 1, start + (values.height - 1) * step + 1
    if highest <= 0 or lowest >= table.height - 1:
        return
    low, high = _aligned(lowest, highest, table.height)
    if spread:
        back = -start * inverse, inverse, inverse
        resample((values.flat, own), values.height, (column, GAP), (low, high), back, False, moves)
    z = low
    if taps[1] == taps[0] + 1:
        _blend_one(table, scratch, taps[0], at, (low, high), spread)
        z = high
    while high - z > len(_WIDE) - LANES:
        _blend(table, scratch, taps, at, z, spread, _WIDE)
        z += len(_WIDE)
    while z < high:
        _blend(table, scratch, taps, at, z, spread, _NARROW)
        z += LANES
    if not spread:
        span = _aligned((-1 - start) * inverse, (table.height - start) * inverse, values.height)
        onward = start, step, 1.0
        resample((column, GAP), table.height, (values.flat, own), span, onward, True, moves)


@helper
def _note_taps(
    table: Columnar,
    elements: Rays | Pixels,
    heights: Heights,
    element: int,
    top: int,
    scratch: Scratch,
    at: int,
) -> None:
    position, _, scale = footprint(elements, element, top)
    left = minimum(maximum(floor(position), 0), max(table.columns - 2, 0))
    far = maximum(1 - absolute(position - left - 1), 0) * min(table.columns - 1, 1)
    store(scratch[0], at, to_int32(left))
    store(scratch[1], at, maximum(1 - absolute(position - left), 0) * scale)
    store(scratch[2], at, far * scale)
    store(scratch[3], at, _gains(elements, heights, element, top, scale))


@kernel
def sample_columns(
    table: Columnar,
    values: Columnar,
    elements: Rays | Pixels,
    heights: Heights,
    element_range: tuple[int, int],
    band_range: tuple[int, int],
    spread: bool,
    scratch: Scratch,
) -> None:
    """values += the table's samples; or, with `spread`, table += the adjoint of that.

    A bundle of neighbouring elements takes each run of rows together, which stays in the cache.
    """
    _, near, far, gains, _, _ = scratch
    for first in range(element_range[0], element_range[1], BUNDLE):
        count = min(BUNDLE, element_range[1] - first)
        for top in range(band_range[0] * BAND, band_range[1] * BAND, BAND):
            for n in range(count):
                _note_taps(table, elements, heights, first + n, top, scratch, n * BAND)
            rows = min(BAND, table.rows - top)
            for row in range(0, rows, heights.run):
                for n in range(count):
                    taps, weight = (n * BAND + row, n * BAND + min(row + heights.run, rows)), 0.0
                    for tap in range(np.uint64(taps[0]), np.uint64(taps[1])):
                        weight += near[tap] + far[tap]
                    step = np.float64(gains[taps[0]])
                    if weight > 0 and step > 0:
                        own = elements.target[first + n] * values.column_step + GAP
                        places = (top + row) * table.row_step + GAP, own
                        line = heights.base[first + n] + heights.first * step, step
                        _run(table, values, scratch, taps, places, line, spread)
