"""Coordinate descent on an image, with the projector's columns computed as it goes.

A tile's pixels are the lanes of one vector. One pass over the rays that meet the tile gives their
slopes, and their Gram matrix tells how each pixel's move changes the others'. So the pixels move
strictly one after another, yet the residual needs only one more pass.
"""

import numpy as np

from torchct.kernels.compiler import helper, kernel, subroutine
from torchct.kernels.descent import move
from torchct.kernels.footprints import ROWS, footprint, overlap, share_below
from torchct.kernels.tables import (
    BAND,
    LEAST_SLOPE,
    LEAST_WIDTH,
    TILE,
    Array,
    Field,
    Lines,
    Pixels,
    Shadows,
)
from torchct.kernels.vectors import (
    Vector,
    absolute,
    evens,
    floor,
    load,
    maximum,
    minimum,
    odds,
    ramp,
    store,
    to_int32,
    width_of,
    zeros,
)

LANES = TILE * TILE
_PIXELS = width_of(LANES)
WEIGHT, RESIDUAL, FIELDS = range(3, 6)
_RUN = 256  # rays that are summed apart, for precision and to stay in the fastest cache


def new_scratch(rays: int, dtype: np.dtype) -> tuple[Array, ...]:
    """Allocate a tile's rays and bounds, its slopes and steps, and the rays' shares and sums.

    Pages that no tile needs are never touched.
    """
    met, bounds = np.empty(rays + BAND, np.int32), np.empty((2, BAND), np.int32)
    memory = np.empty((len(met) + 1) * LANES, dtype)
    skip = -memory.ctypes.data % 64 // memory.itemsize  # to a cache line's start
    shares = memory[skip : skip + len(met) * LANES].reshape(-1, LANES)
    return met, bounds, np.empty((2, LANES), dtype), shares, np.empty(LANES, dtype)


@helper
def _list_rays(
    outline: Pixels | Shadows,
    corners: int,
    tile: int,
    shape: tuple[int, int],
    slack: float,
    scratch: Array,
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
def _shares(
    table: Lines, ray: np.uint64, rows: Vector, columns: Vector, wide: bool | None
) -> Vector:
    """Return a ray's entries of the projector's matrix in the tile, over its length in a row."""
    lines = table.lines
    miss = rows * lines[ray, 1] + (columns * lines[ray, 2] + lines[ray, 0])
    if wide is None and not table.siddon:
        return maximum(1 - absolute(miss), 0)
    slope = min(abs(lines[ray, 1]), abs(lines[ray, 2]))
    if wide is None:
        return overlap(absolute(miss), 1 / max(slope, LEAST_SLOPE))
    widths = table.widths
    a = zeros(lines, _PIXELS) + slope
    b = maximum(rows * widths[ray, 1] + columns * widths[ray, 2] + widths[ray, 0], LEAST_WIDTH)
    return share_below(miss + 0.5, a, b) - share_below(miss - 0.5, a, b)


@subroutine
def _slopes(
    table: Lines, met: Array, rows: Vector, columns: Vector, wide: bool | None, shares: Array
) -> Vector:
    """Return A' W (A x - y) on the tile, and keep the rays' shares for the passes that follow."""
    lines, slopes = table.lines, zeros(shares, _PIXELS)
    for first in range(0, len(met), _RUN):
        partial = zeros(shares, _PIXELS)
        for n in range(first, min(first + _RUN, len(met))):
            ray = np.uint64(met[np.uint64(n)])
            share = _shares(table, ray, rows, columns, wide)
            store(shares, n * LANES, share)
            partial += share * (lines[ray, WEIGHT] * lines[ray, RESIDUAL])
        slopes += partial
    return slopes


@subroutine
def _fill_gram(gram: Array, lines: Array, met: Array, shares: Array) -> None:
    """Fill `gram` with A' W A on the tile."""
    for p in range(LANES):
        store(gram, p * LANES, zeros(gram, _PIXELS))
    for first in range(0, len(met), _RUN):
        for p in range(0, LANES, 8):
            a = b = c = d = e = f = g = h = zeros(gram, _PIXELS)
            for n in range(np.uint64(first), np.uint64(min(first + _RUN, len(met)))):
                own = shares[n, p:]
                w = load(shares[n], 0, _PIXELS) * lines[np.uint64(met[n]), WEIGHT]
                a, b, c, d = a + w * own[0], b + w * own[1], c + w * own[2], d + w * own[3]
                e, f, g, h = e + w * own[4], f + w * own[5], g + w * own[6], h + w * own[7]
            for k, sums in enumerate((a, b, c, d, e, f, g, h)):
                store(gram, (p + k) * LANES, load(gram, (p + k) * LANES, _PIXELS) + sums)


@subroutine
def _update_residual(lines: Array, met: Array, shares: Array, steps: Vector, sums: Array) -> None:
    for first in range(0, len(met), LANES):
        at, quarter = first * LANES, 4 * LANES
        early = _add_pairs(_four_rays(shares, at, steps), _four_rays(shares, at + quarter, steps))
        at += 2 * quarter
        late = _add_pairs(_four_rays(shares, at, steps), _four_rays(shares, at + quarter, steps))
        store(sums, 0, _add_pairs(early, late))
        rays = met[first : first + LANES]
        for n in range(len(rays)):
            lines[np.uint64(rays[n]), RESIDUAL] += sums[n]


@helper
def _four_rays(shares: Array, at: int, steps: Vector) -> Vector:
    """Return four partial sums of each ray's shares times the steps."""
    a, b = load(shares, at, _PIXELS), load(shares, at + LANES, _PIXELS)
    c, d = load(shares, at + 2 * LANES, _PIXELS), load(shares, at + 3 * LANES, _PIXELS)
    return _add_pairs(_add_pairs(a * steps, b * steps), _add_pairs(c * steps, d * steps))


@helper
def _add_pairs(first: Vector, second: Vector) -> Vector:
    return evens(first, second) + odds(first, second)


@kernel
def sweep_tiles(
    x: Array,
    field: Field,
    first_row: int,
    grams: Array,
    grams_known: bool,
    table: Lines,
    wide: bool | None,
    tiles: Array,
    order: Array,
    outline: Pixels | Shadows,
    shapes: tuple[tuple[int, int], tuple[int, int]],
    scratch: tuple[Array, ...],
) -> float:
    """Sweep the image that starts at x[first_row], keeping the table's residual at A x - y.

    Returns the sum of the squared slopes that it removed.
    """
    (height, width), sinogram_shape = shapes
    all_met, _, pixels, shares, sums = scratch
    down = floor(ramp(x, _PIXELS) / TILE)
    right = ramp(x, _PIXELS) - TILE * down
    corners, slack, removed = len(outline.x) // len(tiles), 0.01 if wide is None else 0.55, 0.0
    for tile in order:
        top, left, gram = tiles[tile, 0], tiles[tile, 1], grams[tile]
        met = all_met[: _list_rays(outline, corners, tile, sinogram_shape, slack, scratch)]
        slopes = _slopes(table, met, down + top, right + left, wide, shares)
        if not grams_known:
            _fill_gram(gram, table.lines, met, shares)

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
            _update_residual(table.lines, met, shares, load(pixels, LANES, _PIXELS), sums)
    return removed
