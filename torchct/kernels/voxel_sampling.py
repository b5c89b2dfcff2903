"""FDK's loop, in which each column of voxels samples the views."""

import numpy as np

from torchct.kernels.column_notes import (
    FAR,
    LEFT,
    NEAR,
    NOTES,
    START,
    STEP,
    WINDOWS,
    Scratch,
    note_taps,
)
from torchct.kernels.compiler import helper, kernel
from torchct.kernels.footprints import ROWS
from torchct.kernels.resampling import (
    ANY,
    FOUR,
    ONE,
    SLACK,
    TWO,
    Column,
    between_columns,
    blended,
)
from torchct.kernels.tables import (
    BAND,
    BUNDLE,
    LINE,
    Columnar,
    Heights,
    Pixels,
)
from torchct.kernels.vectors import (
    REGISTER,
    Vector,
    Width,
    any_of,
    entry,
    floor,
    head,
    join,
    load,
    maximum,
    minimum,
    pick,
    prefetch,
    ramp,
    store,
    to_int32,
    to_real,
    zeros,
)

# AVX2 is slow to pick from two registers. There a pixel loads its upper samples apart, so that a
# window of one register serves for an entry more.
_ONE_REACHES = REGISTER + (REGISTER == 8)


@helper
def _note_windows(table: Columnar, scratch: Scratch, at: int, j: int, slot: int) -> None:
    """Note in each view where the window for slices from j starts, and slice j's place in it."""
    reals, wholes, _, _ = scratch
    place = load(reals, at + STEP, ROWS) * j + load(reals, at + START, ROWS)
    lowest = minimum(maximum(floor(place), 0), table.height)
    store(wholes, slot, load(wholes, at + LEFT, ROWS) * table.column_step + to_int32(lowest))
    store(reals, slot, place - lowest)


@helper
def _sample_view(
    table: Columnar,
    scratch: Scratch,
    row: int,
    slot: int,
    view: tuple[Vector, tuple[float, float]],
    window: Width,
) -> Vector:
    rise, weights = view
    place, at = rise + entry(scratch[0], slot), entry(scratch[1], slot)
    if len(window) == len(ANY):  # lanes past the last slice would read outside the column
        place = minimum(maximum(place, 0), table.height - at % table.column_step)
    index = to_int32(place)
    share = place - to_real(index, place)
    if len(window) == REGISTER < _ONE_REACHES:
        lower = pick(blended(table.flat, row + at, table.column_step, weights, ONE), index)
        upper = pick(blended(table.flat, row + at + 1, table.column_step, weights, ONE), index)
        return lower + (upper - lower) * share
    return between_columns(table.flat, row + at, table.column_step, weights, index, share, window)


@helper
def _add_views(
    table: Columnar,
    scratch: Scratch,
    at: int,
    top: int,
    column: Column,
    j: int,
    slices: Width,
    window: Width,
) -> None:
    """Add a band of views to one vector of a pixel's slices from j, or to four."""
    (flat, own), reals = column, scratch[0]
    for k in range(len(slices) // REGISTER):
        _note_windows(table, scratch, at, j + k * REGISTER, WINDOWS + k * BAND)
        prefetch(flat, own + j + k * REGISTER)
    a = b = c = d = zeros(reals, ONE)
    for n in range(min(BAND, table.rows - top)):
        rise = ramp(reals, ONE) * entry(reals, at + n + STEP)
        view = rise, (entry(reals, at + n + NEAR), entry(reals, at + n + FAR))
        row, slot = (top + n) * table.row_step + LINE - 1, WINDOWS + n
        a += _sample_view(table, scratch, row, slot, view, window)
        if len(slices) == len(FOUR):
            b += _sample_view(table, scratch, row, slot + BAND, view, window)
            c += _sample_view(table, scratch, row, slot + 2 * BAND, view, window)
            d += _sample_view(table, scratch, row, slot + 3 * BAND, view, window)
    store(flat, own + j, load(flat, own + j, slices) + head(join(join(a, b), join(c, d)), slices))


@helper
def _add_to_pixel(
    table: Columnar, scratch: Scratch, at: int, top: int, column: Column, size: int, window: Width
) -> None:
    j = 0
    while size - j > 3 * REGISTER:
        _add_views(table, scratch, at, top, column, j, FOUR, window)
        j += len(FOUR)
    while size > j:
        _add_views(table, scratch, at, top, column, j, ONE, window)
        j += len(ONE)


@kernel
def gather_pixels(
    table: Columnar,
    values: Columnar,
    pixels: Pixels,
    heights: Heights,
    pixel_range: tuple[int, int],
    band_range: tuple[int, int],
    scratch: Scratch,
) -> None:
    """Add the table's samples to the values. Its columns must reach beyond every voxel's place.

    A pixel has a line of its own in each view, so it blends only the window that it resamples.
    """
    (reals, _, met, _), size = scratch, values.height
    for top in range(band_range[0] * BAND, band_range[1] * BAND, BAND):
        for first in range(pixel_range[0], pixel_range[1], BUNDLE):
            count = min(BUNDLE, pixel_range[1] - first)
            for n in range(count):
                pixel = np.uint64(first + n)
                met[n] = note_taps(table, pixels, heights, pixel, top, scratch, n * NOTES)
            for n in range(count):
                if not met[n]:
                    continue
                at = n * NOTES
                reach = load(reals, at + STEP, ROWS) * (min(REGISTER, size) - 1) + (2 + SLACK)
                column = values.flat, entry(pixels.target, first + n) * values.column_step + LINE
                if not any_of(reach > _ONE_REACHES):
                    _add_to_pixel(table, scratch, at, top, column, size, ONE)
                elif not any_of(reach > len(TWO)):
                    _add_to_pixel(table, scratch, at, top, column, size, TWO)
                elif not any_of(reach > len(FOUR)):
                    _add_to_pixel(table, scratch, at, top, column, size, FOUR)
                else:
                    _add_to_pixel(table, scratch, at, top, column, size, ANY)
