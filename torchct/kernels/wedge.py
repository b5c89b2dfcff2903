"""Aperture-weighted backprojection of helical data and its adjoint, with slices as lanes.

The table is (views, channels, rows), its rows padded to whole windows that overlap by one.
"""

import numpy as np

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.footprints import arctangent
from torchct.kernels.tables import APERTURE_TAPER, BAND, Array, Wedge
from torchct.kernels.vectors import (
    Vector,
    absolute,
    any_of,
    floor,
    head,
    load,
    maximum,
    minimum,
    pick,
    sqrt,
    store,
    to_int32,
    to_real,
    total,
    width_of,
    zeros,
)

_LANES, _ONE = width_of(BAND), width_of(1)
_STEP = BAND - 1  # rows from one window to the next

# How a band of pixels is seen from each side: the channel, the next channel's share, the source's
# z in the first half turn that may see them, rows a mm, that half turn, and the one after the last.
_CHANNEL, _SHARE, _SOURCE, _SCALE, _FIRST, _END, _KINDS = range(7)


def new_scratch(dtype: np.dtype) -> Array:
    return np.empty((2, _KINDS + 1, BAND), dtype)


@helper
def _look(wedge: Wedge, table: Array, z: Array, view: int, band: int, sights: Array) -> None:
    x, y = load(wedge.x, band * BAND, _LANES), load(wedge.y, band * BAND, _LANES)
    cos, sin, radius = wedge.cos[view], wedge.sin[view], wedge.source_to_center
    across, along = x * cos + y * sin, y * cos - x * sin
    depth = sqrt(radius * radius - across * across)
    lift = arctangent(across / (depth + radius), wedge.arctangent) * (2 * wedge.feed)
    half_turn, turns = wedge.feed * np.pi, (len(table) - 1 - view) // len(wedge.cos) + 1
    for side in range(2):
        way = 1 - 2 * side
        position = across * way + (table.shape[1] - 1) / 2
        source = lift * way + (wedge.first_z + wedge.feed * wedge.view_angle * view)
        distance = (depth + along * way) * (1 / wedge.magnification)
        reach = distance * wedge.half_aperture
        low = (z[0] - reach - source) * (1 / half_turn)
        high = (z[BAND - 1] + reach - source) * (1 / half_turn)
        first = maximum(floor((minimum(low, high) - side) * 0.5) + 1, 0) * 2 + side
        store(sights[side], _CHANNEL * BAND, floor(position))
        store(sights[side], _SHARE * BAND, position - floor(position))
        store(sights[side], _SOURCE * BAND, source + first * half_turn)
        store(sights[side], _SCALE * BAND, 1 / distance)
        store(sights[side], _FIRST * BAND, first)
        store(sights[side], _END * BAND, minimum(floor(maximum(low, high)) + 1, turns))


@helper
def _sight(wedge: Wedge, z: Array, sight: Array, n: int) -> tuple[Vector, float, int, int]:
    """Return the slices' heights in rows, their change in a turn, and the half turns to visit."""
    heights = (load(z, 0, _LANES) - sight[_SOURCE, n]) * sight[_SCALE, n]
    drop = z.dtype.type(2 * np.pi * wedge.feed) * sight[_SCALE, n]
    return heights, drop, int(sight[_FIRST, n]), int(sight[_END, n])


@helper
def _just_below(row: int, like: Array) -> float:
    """Return a value just below `row`, so that a position always has a row after its own."""
    return row * (1 - np.float64(np.finfo(like.dtype).eps))


@helper
def _weight_and_row(wedge: Wedge, heights: Vector) -> tuple[Vector, Vector]:
    inside = 1 / APERTURE_TAPER - absolute(heights) * (1 / (APERTURE_TAPER * wedge.half_aperture))
    taper = minimum(maximum(inside, 0), 1)
    row = maximum(heights + (wedge.rows - 1) / 2, 0)
    return taper * taper, minimum(row, _just_below(wedge.rows - 1, wedge.x))


@helper
def _between_rows(table: Array, at: int, share: float, row: Vector) -> Vector:
    near = load(table, at, _LANES)
    column = near + (load(table, at + table.shape[2], _LANES) - near) * share
    index = to_int32(row)
    lower = pick(column, index)
    return lower + (pick(column, index + 1) - lower) * (row - to_real(index, row))


@helper
def _sample(table: Array, at: int, share: float, row: Vector) -> Vector:
    if table.shape[2] == BAND:
        return _between_rows(table, at, share, row)
    last, top = _just_below(_STEP, table), int(total(head(row, _ONE))) // _STEP * _STEP
    value = _between_rows(table, at + top, share, minimum(maximum(row - top, 0), last))
    while any_of(row > top + _STEP):  # each further window adds the change across its own rows
        top += _STEP
        within = minimum(maximum(row - top, 0), last)
        value += _between_rows(table, at + top, share, within)
        value -= _between_rows(table, at + top, share, 0 * within)
    return value


@kernel
def gather(
    table: Array, out: Array, wedge: Wedge, z: Array, sights: Array, first: int, last: int
) -> None:
    """Add each direction's weighted mean over half turns to bands of `out`. z must ascend."""
    views, plane, padded = len(wedge.cos), table.shape[1] * table.shape[2], table.shape[2]
    for view in range(views):
        for band in range(first, last):
            _look(wedge, table, z, view, band, sights)
            for n in range(BAND):
                sums = weights = zeros(table, _LANES)
                for side in range(2):
                    heights, drop, turn, end = _sight(wedge, z, sights[side], n)
                    at = (view + turn * views) * plane + int(sights[side, _CHANNEL, n]) * padded
                    while turn < end:
                        weight, row = _weight_and_row(wedge, heights)
                        sums += weight * _sample(table, at, sights[side, _SHARE, n], row)
                        weights += weight
                        turn, at, heights = turn + 2, at + 2 * views * plane, heights - drop
                pixel = (band * BAND + n) * BAND
                store(out, pixel, load(out, pixel, _LANES) + sums / maximum(weights, 1e-30))


@helper
def _scatter(cells: Array, share: float, values: Array, rows: Array) -> None:
    for lane in range(BAND):
        if values[lane] != 0:
            below = min(int(rows[lane]), cells.shape[1] - 2)
            upper = values[lane] * (rows[lane] - below)
            for step, part in enumerate((values[lane] - upper, upper)):
                cells[0, below + step] += part - part * share
                cells[1, below + step] += part * share


@kernel
def spread(
    table: Array, out: Array, wedge: Wedge, z: Array, sights: Array, first: int, last: int
) -> None:
    """Apply the adjoint of `gather`, for directions first to last."""
    values, rows = sights[0, _KINDS], sights[1, _KINDS]
    for view in range(first, last):
        for pixel in range(len(out)):
            n, weights = pixel % BAND, zeros(table, _LANES)
            if n == 0:
                _look(wedge, table, z, view, pixel // BAND, sights)
            for side in range(2):
                heights, drop, turn, end = _sight(wedge, z, sights[side], n)
                for _ in range(turn, end, 2):
                    weights, heights = weights + _weight_and_row(wedge, heights)[0], heights - drop
            value = load(out, pixel * BAND, _LANES) / maximum(weights, 1e-30)
            for side in range(2):
                heights, drop, turn, end = _sight(wedge, z, sights[side], n)
                for k in range(turn, end, 2):
                    (weight, row), heights = _weight_and_row(wedge, heights), heights - drop
                    store(values, 0, weight * value)
                    store(rows, 0, row)
                    cells = table[view + k * len(wedge.cos), int(sights[side, _CHANNEL, n]) :]
                    _scatter(cells, sights[side, _SHARE, n], values, rows)
