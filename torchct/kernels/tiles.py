"""Coordinate descent on an image, with the projector's columns computed as it goes.

A tile's pixels are the lanes of one vector. One pass over the rays that meet the tile gives their
slopes, and their Gram matrix tells how each pixel's move changes the others'. So the pixels move
strictly one after another, yet the residual needs only one more pass.
"""

import numpy as np

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.descent import move
from torchct.kernels.footprints import ROWS, footprint, overlap, share_below
from torchct.kernels.tables import BAND, LEAST_SLOPE, LEAST_WIDTH, TILE, Array, Field, Lines, Pixels
from torchct.kernels.vectors import (
    Vector,
    absolute,
    floor,
    load,
    maximum,
    minimum,
    ramp,
    store,
    to_int32,
    total,
    width_of,
    zeros,
)

LANES = TILE * TILE
_PIXELS = width_of(LANES)
_CHUNK = 64  # rays whose weights stay in the fastest cache while a Gram matrix takes them in


def new_scratch(rays: int, dtype: np.dtype) -> tuple[Array, ...]:
    """The rays that meet a tile, their bounds in a band of views, and rows of pixel values."""
    met, bounds = np.empty(rays + BAND, np.int32), np.empty((2, BAND), np.int32)
    return met, bounds, np.empty((2, LANES), dtype), np.empty((2, _CHUNK, LANES), dtype)


@helper
def _list_rays(
    outline: Pixels, corners: int, tile: int, shape: tuple[int, int], slack: float, scratch: Array
) -> int:
    """List the rays between the shadows of the corners of the tile's outline."""
    (views, channels), (met, bounds) = shape, scratch[:2]
    count, steps = 0, to_int32(ramp(outline.x, ROWS))
    for first_view in range(0, views, BAND):
        low = high = footprint(outline, tile * corners, first_view)[0]
        for corner in range(1, corners):
            position = footprint(outline, tile * corners + corner, first_view)[0]
            low, high = minimum(low, position), maximum(high, position)
        store(bounds, 0, to_int32(minimum(maximum(floor(low + (1 - slack)), 0), channels)))
        store(bounds, BAND, to_int32(minimum(maximum(floor(high + (1 + slack)), 0), channels)))
        for k in range(min(BAND, views - first_view)):
            first, rays = (first_view + k) * channels + bounds[0, k], bounds[1, k] - bounds[0, k]
            store(met, count, steps + first)
            for done in range(BAND, rays, BAND):
                store(met, count + done, steps + (first + done))
            count += rays
    return count


@helper
def _lengths(
    table: Lines, ray: np.uint64, rows: Vector, columns: Vector, wide: bool | None
) -> Vector:
    """A ray's entries of the projector's matrix in the tile."""
    lines = table.lines
    miss = rows * lines[ray, 1] + (columns * lines[ray, 2] + lines[ray, 0])
    if wide is None and not table.siddon:
        return maximum(1 - absolute(miss), 0) * lines[ray, 3]
    slope = min(abs(lines[ray, 1]), abs(lines[ray, 2]))
    if wide is None:
        return overlap(absolute(miss), 1 / max(slope, LEAST_SLOPE)) * lines[ray, 3]
    widths = table.widths
    a = zeros(lines, _PIXELS) + slope
    b = maximum(rows * widths[ray, 1] + columns * widths[ray, 2] + widths[ray, 0], LEAST_WIDTH)
    return (share_below(miss + 0.5, a, b) - share_below(miss - 0.5, a, b)) * lines[ray, 3]


@helper
def _add_to_gram(gram: Array, chunk: Array, count: int) -> None:
    for p in range(0, LANES, 4):
        a = b = c = d = zeros(gram, _PIXELS)
        for n in range(count):
            weighted = load(chunk[1], n * LANES, _PIXELS)
            a, b = a + weighted * chunk[0, n, p], b + weighted * chunk[0, n, p + 1]
            c, d = c + weighted * chunk[0, n, p + 2], d + weighted * chunk[0, n, p + 3]
        for k, sums in enumerate((a, b, c, d)):
            store(gram, (p + k) * LANES, load(gram, (p + k) * LANES, _PIXELS) + sums)


@kernel
def sweep_tiles(
    x: Array,
    field: Field,
    first_row: int,
    residual: Array,
    weights: Array,
    grams: Array,
    grams_known: bool,
    table: Lines,
    wide: bool | None,
    tiles: Array,
    outline: Pixels,
    shapes: tuple[tuple[int, int], tuple[int, int]],
    scratch: tuple[Array, ...],
) -> float:
    """Sweep the image that starts at x[first_row], keeping residual = A x - y.

    Returns the sum of the squared slopes that it removed.
    """
    (height, width), sinogram_shape = shapes
    met, _, pixels, chunk = scratch
    down = floor(ramp(x, _PIXELS) / TILE)
    right = ramp(x, _PIXELS) - TILE * down
    corners, slack, removed = len(outline.x) // len(tiles), 0.01 if wide is None else 0.55, 0.0
    for tile in range(len(tiles)):
        top, left = tiles[tile, 0], tiles[tile, 1]
        rows, columns, gram = down + top, right + left, grams[tile]
        count = _list_rays(outline, corners, tile, sinogram_shape, slack, scratch)

        if not grams_known:
            for p in range(LANES):
                store(gram, p * LANES, zeros(x, _PIXELS))
        slopes = zeros(x, _PIXELS)
        for first in range(0, count, _CHUNK):
            rays = met[first : min(first + _CHUNK, count)]
            partial = zeros(x, _PIXELS)
            for n in range(len(rays)):
                ray = np.uint64(rays[n])
                lengths = _lengths(table, ray, rows, columns, wide)
                partial += lengths * (weights[ray] * residual[ray])
                if not grams_known:
                    store(chunk[0], n * LANES, lengths)
                    store(chunk[1], n * LANES, lengths * weights[ray])
            slopes += partial
            if not grams_known:
                _add_to_gram(gram, chunk, len(rays))

        moved = False
        store(pixels, LANES, zeros(x, _PIXELS))
        for k in range(LANES):
            p = 7 * k % LANES  # visits them all, in a scattered order
            row, column = top + p // TILE, left + p % TILE
            if row < height and column < width:
                store(pixels, 0, slopes)
                step, slope = move(x, field, first_row + row, column, pixels[0, p], gram[p, p])
                slopes += load(gram, p * LANES, _PIXELS) * step
                pixels[1, p], moved, removed = step, moved or step != 0, removed + slope * slope

        if moved:
            steps = load(pixels, LANES, _PIXELS)
            for n in range(count):
                ray = np.uint64(met[n])
                residual[ray] += total(_lengths(table, ray, rows, columns, wide) * steps)
    return removed
