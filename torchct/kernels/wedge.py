"""Aperture-weighted backprojection of helical data and its adjoint, with slices as lanes.

The table is (views, channels, rows), its rows padded to whole windows that overlap by one.
"""

import numpy as np

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.tables import APERTURE_TAPER, BAND, Array, Wedge
from torchct.kernels.vectors import (
    Vector,
    absolute,
    floor,
    load,
    maximum,
    minimum,
    pick,
    store,
    to_int32,
    width_of,
    zeros,
)

_LANES = width_of(BAND)
_STEP = BAND - 1  # rows from one window to the next

# A pixel from one side: its channel, the next channel's share, the lanes' heights in rows in the
# first half turn, their change in each further one, and the half turns that may see them.
_Sight = tuple[np.int64, float, Vector, float, int, int]


@helper
def _sight(wedge: Wedge, table: Array, z: Array, view: int, pixel: int, side: int) -> _Sight:
    number = table.dtype.type
    x, y, way = wedge.x[pixel], wedge.y[pixel], number(1 - 2 * side)
    cos, sin = way * wedge.cos[view], way * wedge.sin[view]
    position = x * cos + y * sin + number((table.shape[1] - 1) / 2)
    channel = np.uint32(position)
    share, following = position - number(channel), channel + np.uint32(1)
    depth = wedge.depth[channel] + share * (wedge.depth[following] - wedge.depth[channel])
    lift = wedge.lift[channel] + share * (wedge.lift[following] - wedge.lift[channel])
    source = number(wedge.first_z + wedge.feed * view) + lift
    distance = (depth + y * cos - x * sin) * number(1 / wedge.magnification)
    half_turn, scale = number(wedge.feed * len(wedge.cos)), number(1) / distance

    reach, per_mm = number(wedge.half_aperture) * distance, number(1) / half_turn
    low, high = (z[0] - reach - source) * per_mm, (z[BAND - 1] + reach - source) * per_mm
    first = max(int(min(low, high) + number(1)), 0)
    last = min(int(max(low, high) + number(1)), (len(table) - 1 - view) // len(wedge.cos) + 1)
    heights = (load(z, 0, _LANES) - source) * scale
    return np.int64(channel), share, heights, half_turn * scale, first + ((first + side) & 1), last


@helper
def _weight_and_row(wedge: Wedge, heights: Vector) -> tuple[Vector, Vector]:
    inside = 1 / APERTURE_TAPER - absolute(heights) * (1 / (APERTURE_TAPER * wedge.half_aperture))
    taper = minimum(maximum(inside, 0), 1)
    return taper * taper, minimum(maximum(heights + (wedge.rows - 1) / 2, 0), wedge.rows - 1)


@helper
def _between_rows(table: Array, at: int, share: float, row: Vector) -> Vector:
    near = load(table, at, _LANES)
    column = near + (load(table, at + table.shape[2], _LANES) - near) * share
    below = floor(minimum(row, _STEP - 1))
    index = to_int32(below)
    lower = pick(column, index)
    return lower + (pick(column, index + 1) - lower) * (row - below)


@kernel
def gather(table: Array, out: Array, wedge: Wedge, z: Array, first: int, last: int) -> None:
    """out[pixel] += each direction's weighted mean over the half turns; z rises."""
    views, plane, padded = len(wedge.cos), table.shape[1] * table.shape[2], table.shape[2]
    for view in range(views):
        for pixel in range(first, last):
            total = weights = zeros(table, _LANES)
            for side in range(2):
                channel, share, heights, drop, turn, end = _sight(
                    wedge, table, z, view, pixel, side
                )
                heights = heights - drop * table.dtype.type(turn)
                at = (view + turn * views) * plane + channel * padded
                while turn < end:
                    weight, row = _weight_and_row(wedge, heights)
                    if padded == BAND:
                        value = _between_rows(table, at, share, row)
                    else:  # each window adds the change across its own rows
                        value = _between_rows(table, at, share, minimum(row, _STEP))
                        for top in range(_STEP, padded - 1, _STEP):
                            within = minimum(maximum(row - top, 0), _STEP)
                            value += _between_rows(table, at + top, share, within)
                            value -= _between_rows(table, at + top, share, 0 * within)
                    total, weights = total + weight * value, weights + weight
                    turn, at, heights = turn + 2, at + 2 * views * plane, heights - (drop + drop)
            mean = total / maximum(weights, 1e-30)
            store(out, pixel * BAND, load(out, pixel * BAND, _LANES) + mean)


@kernel
def spread(
    table: Array, out: Array, wedge: Wedge, z: Array, lanes: Array, first: int, last: int
) -> None:
    """The adjoint of `gather`, for directions first to last. `lanes` is (2, BAND) scratch."""
    for view in range(first, last):
        for pixel in range(len(out)):
            weights = zeros(table, _LANES)
            for side in range(2):
                _, _, heights, drop, turn, end = _sight(wedge, table, z, view, pixel, side)
                for k in range(turn, end, 2):
                    weights += _weight_and_row(wedge, heights - drop * k)[0]
            value = load(out, pixel * BAND, _LANES) / maximum(weights, 1e-30)
            for side in range(2):
                channel, share, heights, drop, turn, end = _sight(
                    wedge, table, z, view, pixel, side
                )
                for k in range(turn, end, 2):
                    weight, row = _weight_and_row(wedge, heights - drop * k)
                    store(lanes, 0, weight * value)
                    store(lanes, BAND, row)
                    cells = table[view + k * len(wedge.cos), channel:]
                    for lane in range(BAND):
                        if lanes[0, lane] != 0:
                            below = min(int(lanes[1, lane]), table.shape[2] - 2)
                            upper = lanes[0, lane] * (lanes[1, lane] - below)
                            for step, part in enumerate((lanes[0, lane] - upper, upper)):
                                cells[0, below + step] += part - part * share
                                cells[1, below + step] += part * share
