"""Cubic interpolation of each view at a homography of its cells, and the adjoint."""

import numpy as np

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.footprints import ROWS
from torchct.kernels.tables import BAND, Array, aligned_zeros
from torchct.kernels.vectors import (
    Vector,
    entry,
    floor,
    load,
    maximum,
    minimum,
    ramp,
    store,
    to_int32,
    total,
    width_of,
)

_TAPS = width_of(4)
# Neighbours would add to the same samples, and each would wait for the store before it.
_APART = 8


def new_scratch(result: Array) -> tuple[Array, Array]:
    """Allocate, for each cell of a row, its first tap and five numbers that give its weights."""
    room = -(-result.shape[2] // BAND) * BAND
    return aligned_zeros(room, np.int32), aligned_zeros(5 * room, result.dtype)


@helper
def _place(matrix: Array, at: int, channel: Vector, row: int) -> Vector:
    return channel * entry(matrix, at) + (entry(matrix, at + 1) * row + entry(matrix, at + 2))


@helper
def _note_row(
    source: Array, matrices: Array, cubics: Array, view: int, row: int, scratch: tuple[Array, Array]
) -> None:
    (corners, notes), (rows, views, channels) = scratch, source.shape
    room = len(corners)
    for first in range(0, room, BAND):
        channel = ramp(notes, ROWS) + first
        nearness = 1 / _place(matrices, 9 * view + 6, channel, row)
        x = minimum(maximum(_place(matrices, 9 * view, channel, row) * nearness, 1), channels - 3)
        y = minimum(maximum(_place(matrices, 9 * view + 3, channel, row) * nearness, 1), rows - 3)
        left, below = floor(x), floor(y)
        store(corners, first, to_int32(below - 1) * (views * channels) + to_int32(left - 1))
        store(notes, first, x - left)
        y -= below
        for tap in range(4):
            weight = y * entry(cubics, 16 + tap) + entry(cubics, 20 + tap)
            weight = (weight * y + entry(cubics, 24 + tap)) * y + entry(cubics, 28 + tap)
            store(notes, (1 + tap) * room + first, weight)


@kernel
def warp(
    source: Array,
    result: Array,
    matrices: Array,
    cubics: Array,
    back: bool,
    views: tuple[int, int],
    scratch: tuple[Array, Array],
) -> None:
    """Fill the result from the source, each (rows, views, channels); or add it `back` to that.

    `cubics` are the taps' polynomials, (2, powers, taps): along channels, and then along rows.
    """
    (corners, notes), (rows, count, channels) = scratch, result.shape
    room, pitch = len(corners), count * source.shape[2]
    a, b = load(cubics, 0, _TAPS), load(cubics, 4, _TAPS)
    c, d = load(cubics, 8, _TAPS), load(cubics, 12, _TAPS)
    for view in range(views[0], views[1]):
        origin = view * source.shape[2]
        for row in range(rows):
            _note_row(source, matrices, cubics, view, row, scratch)
            own = (row * count + view) * channels
            if back:
                for phase in range(_APART):
                    for n in range(phase, channels, _APART):
                        t, at = entry(notes, n), origin + entry(corners, n)
                        shares = (((a * t + b) * t + c) * t + d) * entry(result, own + n)
                        for tap in range(1, 5):
                            part = shares * entry(notes, tap * room + n)
                            store(source, at, load(source, at, _TAPS) + part)
                            at += pitch
            else:
                for n in range(channels):
                    t, at = entry(notes, n), origin + entry(corners, n)
                    blend = load(source, at, _TAPS) * entry(notes, room + n)
                    for tap in range(2, 5):
                        at += pitch
                        blend += load(source, at, _TAPS) * entry(notes, tap * room + n)
                    result[row, view, np.uint64(n)] = total(blend * (((a * t + b) * t + c) * t + d))
