"""Aperture-weighted backprojection of helical data and its adjoint, with slices as lanes.

The table is (views, channels, rows), and the volume is (pixels, slices), whose z must ascend.
A band of pixels takes each half turn together, so that their geometry is worked out as vectors.
"""

import numpy as np

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.footprints import arctangent
from torchct.kernels.resampling import ANY, FOUR, ONE, SLACK, TWO, between_columns
from torchct.kernels.tables import APERTURE_TAPER, BAND, Array, Wedge, aligned_zeros
from torchct.kernels.vectors import (
    REGISTER,
    Vector,
    Width,
    absolute,
    any_of,
    bits_of,
    entry,
    floor,
    load,
    maximum,
    minimum,
    prefetch,
    ramp,
    sqrt,
    store,
    to_int32,
    to_real,
    width_of,
    zeros,
)

_PAIR, _PIXELS, _EIGHT = width_of(2), width_of(BAND), width_of(8 * REGISTER)

# How a band of pixels is seen from each of two sides: the shares of two channels, the source's z
# in half turn 0, rows a mm, and where the first channel's column starts in a view.
_NEAR, _FAR, _SOURCE, _SCALE, _COLUMN, _SIDE = range(0, 6 * BAND, BAND)
# In one half turn: the first slice's row, and the row at which a window starts. Then come each
# pixel's sums and weights over the half turns, and room for the adjoint.
_ROW, _LOWEST, _SUMS = range(2 * _SIDE, 2 * _SIDE + 3 * BAND, BAND)
_WEIGHTS, _SPARE = _SUMS + BAND * REGISTER, _SUMS + 2 * BAND * REGISTER

Scratch = tuple[Array, Array]  # reals and integers


def new_scratch(dtype: np.dtype) -> Scratch:
    return aligned_zeros(_SPARE + 2 * REGISTER, dtype), aligned_zeros(_SUMS, np.int32)


@helper
def _look(wedge: Wedge, table: Array, view: int, band: int, scratch: Scratch) -> None:
    reals, wholes = scratch
    x, y = load(wedge.x, band * BAND, _PIXELS), load(wedge.y, band * BAND, _PIXELS)
    cos, sin, radius = wedge.cos[view], wedge.sin[view], wedge.source_to_center
    across, along = x * cos + y * sin, y * cos - x * sin
    depth = sqrt(radius * radius - across * across)
    lift = arctangent(across / (depth + radius), wedge.arctangent) * (2 * wedge.feed)
    for side in range(2):
        at, way = side * _SIDE, 1 - 2 * side
        position = across * way + (table.shape[1] - 1) / 2
        source = lift * way + (wedge.first_z + wedge.feed * wedge.view_angle * view)
        store(reals, at + _NEAR, floor(position) + 1 - position)
        store(reals, at + _FAR, position - floor(position))
        store(reals, at + _SOURCE, source)
        store(reals, at + _SCALE, wedge.magnification / (depth + along * way))
        store(wholes, at + _COLUMN, to_int32(position) * table.shape[2])


@helper
def _half_turns(wedge: Wedge, table: Array, z: Array, view: int, j: int) -> tuple[int, int]:
    """Return a range of half turns that holds all that see the vector of slices from j."""
    reach = 2 * wedge.source_to_center * wedge.half_aperture / wedge.magnification
    source, per_mm = wedge.first_z + wedge.feed * wedge.view_angle * view, 1 / (np.pi * wedge.feed)
    low, high = (z[j] - reach - source) * per_mm, (z[j + REGISTER - 1] + reach - source) * per_mm
    first, end = int(max(min(low, high), 0.0)), int(max(low, high) + 1.5)
    return first, min(end, (len(table) - 1 - view) // len(wedge.cos) + 1)


@helper
def _sight(wedge: Wedge, z: Array, j: int, turn: int, reals: Array) -> tuple[int, Vector]:
    """Note slice j's row in a half turn. Return the pixels seen, as bits, and the rows spanned."""
    side, middle = turn % 2 * _SIDE, (wedge.rows - 1) / 2
    source = load(reals, side + _SOURCE, _PIXELS) + turn * np.pi * wedge.feed
    scale = load(reals, side + _SCALE, _PIXELS)
    height, span = (z[j] - source) * scale, (z[j + REGISTER - 1] - z[j]) * scale
    store(reals, _ROW, height + middle)
    seen = bits_of(height < wedge.half_aperture) & bits_of(height + span > -wedge.half_aperture)
    return seen, span


@helper
def _weight_and_row(
    wedge: Wedge, reals: Array, rise: Vector, side: int, n: int
) -> tuple[Vector, Vector]:
    """Return pixel n's weights and rows, for slices that `rise` so many mm above the first."""
    row = rise * entry(reals, side + _SCALE + n) + entry(reals, _ROW + n)
    slope = 1 / (APERTURE_TAPER * wedge.half_aperture)
    taper = minimum(
        maximum(1 / APERTURE_TAPER - absolute(row - (wedge.rows - 1) / 2) * slope, 0), 1
    )
    # A place stays just below the last row, so that it has a row after its own.
    last = (wedge.rows - 1) * (1 - np.float64(np.finfo(reals.dtype).eps))
    return taper * taper, minimum(maximum(row, 0), last)


@helper
def _add(array: Array, at: int, values: Vector) -> None:
    store(array, at, load(array, at, ONE) + values)


@helper
def _add_half_turn(
    wedge: Wedge,
    table: Array,
    start: int,
    side: int,
    rise: Vector,
    scratch: Scratch,
    window: Width,
) -> None:
    """Add the view that has that flat `start` to the sums and weights of a band's pixels."""
    (reals, wholes), padded = scratch, table.shape[2]
    highest = max(padded - max(len(window), 2), 0)
    lowest = to_int32(minimum(maximum(load(reals, _ROW, _PIXELS), 0), highest))
    # A window that is longer than a column must still end within the table.
    room = min(table.size - start - padded - len(window), 1 << 30)
    store(wholes, _LOWEST, minimum(lowest, room - load(wholes, side + _COLUMN, _PIXELS)))
    for n in range(BAND):
        weight, row = _weight_and_row(wedge, reals, rise, side, n)
        below, first = to_int32(row), entry(wholes, _LOWEST + n)
        at, index = start + entry(wholes, side + _COLUMN + n) + first, below - first
        shares = entry(reals, side + _NEAR + n), entry(reals, side + _FAR + n)
        value = between_columns(table, at, padded, shares, index, row - to_real(below, row), window)
        _add(reals, _SUMS + n * REGISTER, weight * value)
        _add(reals, _WEIGHTS + n * REGISTER, weight)


@helper
def _clear(reals: Array) -> None:
    for at in range(_SUMS, _SPARE, REGISTER):
        store(reals, at, zeros(reals, ONE))


@helper
def _total_weight(reals: Array, n: int) -> Vector:
    return maximum(load(reals, _WEIGHTS + n * REGISTER, ONE), 1e-30)


@helper
def _gather_direction(
    wedge: Wedge, table: Array, z: Array, view: int, j: int, scratch: Scratch
) -> None:
    reals, plane = scratch[0], table.shape[1] * table.shape[2]
    rise, turns = load(z, j, ONE) - z[j], _half_turns(wedge, table, z, view, j)
    for turn in range(turns[0], turns[1]):
        seen, span = _sight(wedge, z, j, turn, reals)
        if not seen:
            continue
        start, side = (view + turn * len(wedge.cos)) * plane, turn % 2 * _SIDE
        reach = minimum(span + (2 + SLACK), table.shape[2])
        if table.size < table.shape[2] + len(_EIGHT) or any_of(reach > len(_EIGHT)):
            _add_half_turn(wedge, table, start, side, rise, scratch, ANY)
        elif any_of(reach > len(FOUR)):
            _add_half_turn(wedge, table, start, side, rise, scratch, _EIGHT)
        elif any_of(reach > len(TWO)):
            _add_half_turn(wedge, table, start, side, rise, scratch, FOUR)
        elif any_of(reach > len(ONE)):
            _add_half_turn(wedge, table, start, side, rise, scratch, TWO)
        else:
            _add_half_turn(wedge, table, start, side, rise, scratch, ONE)


@kernel
def gather(
    table: Array, out: Array, wedge: Wedge, z: Array, scratch: Scratch, first: int, last: int
) -> None:
    """Add each direction's weighted mean over half turns to bands of `out`."""
    reals = scratch[0]
    for view in range(len(wedge.cos)):
        for band in range(first, last):
            _look(wedge, table, view, band, scratch)
            for j in range(0, len(z), REGISTER):
                for n in range(BAND):
                    prefetch(out, (band * BAND + n) * len(z) + j)
                _clear(reals)
                _gather_direction(wedge, table, z, view, j, scratch)
                for n in range(BAND):
                    mean = load(reals, _SUMS + n * REGISTER, ONE) / _total_weight(reals, n)
                    _add(out, (band * BAND + n) * len(z) + j, mean)


@helper
def _scatter(table: Array, at: int, shares: tuple[float, float], reals: Array) -> None:
    """Add the spare values at the spare rows of the column that starts `at`, and of the next."""
    for lane in range(_SPARE, _SPARE + REGISTER):
        value, row = entry(reals, lane), entry(reals, lane + REGISTER)
        if value != 0:
            below = int(row)
            parts = ramp(table, _PAIR) * (2 * (row - below) - 1) + (1 - (row - below))
            for k in range(2):
                place = at + k * table.shape[2] + below
                store(table, place, load(table, place, _PAIR) + parts * (value * shares[k]))


@helper
def _spread_direction(
    wedge: Wedge, table: Array, out: Array, z: Array, view: int, at: int, j: int, scratch: Scratch
) -> None:
    """Total the weights of the band that starts `at` in `out`, and then share out its values."""
    (reals, wholes), plane = scratch, table.shape[1] * table.shape[2]
    rise, turns = load(z, j, ONE) - z[j], _half_turns(wedge, table, z, view, j)
    for is_totalled in False, True:
        for turn in range(turns[0], turns[1]):
            seen, side = _sight(wedge, z, j, turn, reals)[0], turn % 2 * _SIDE
            for n in range(BAND):
                if not seen >> n & 1:
                    continue
                weight, row = _weight_and_row(wedge, reals, rise, side, n)
                if not is_totalled:
                    _add(reals, _WEIGHTS + n * REGISTER, weight)
                    continue
                value = load(out, at + n * len(z) + j, ONE) * (weight / _total_weight(reals, n))
                store(reals, _SPARE, value)
                store(reals, _SPARE + REGISTER, row)
                column = (view + turn * len(wedge.cos)) * plane + entry(wholes, side + _COLUMN + n)
                shares = entry(reals, side + _NEAR + n), entry(reals, side + _FAR + n)
                _scatter(table, column, shares, reals)


@kernel
def spread(
    table: Array, out: Array, wedge: Wedge, z: Array, scratch: Scratch, first: int, last: int
) -> None:
    """Apply the adjoint of `gather`, for directions first to last."""
    for view in range(first, last):
        for band in range(len(out) // BAND):
            _look(wedge, table, view, band, scratch)
            for j in range(0, len(z), REGISTER):
                _clear(scratch[0])
                _spread_direction(wedge, table, out, z, view, band * BAND * len(z), j, scratch)
