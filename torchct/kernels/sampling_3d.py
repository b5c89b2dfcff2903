"""The sampling loop of `sampling.py` in 3D, with vectors along z, so that it needs no symmetry.

The taps within a plane are the fan's. They blend whole columns, which are then resampled in z.
"""

import numpy as np

from torchct.kernels.compiler import by_table_type, helper, kernel
from torchct.kernels.footprints import ROWS, footprint
from torchct.kernels.resampling import (
    ANY,
    FOUR,
    ONE,
    SLACK,
    TWO,
    Column,
    between_columns,
    interpolate,
    spread,
)
from torchct.kernels.tables import (
    BAND,
    BUNDLE,
    LINE,
    Array,
    Columnar,
    Heights,
    Pixels,
    Rays,
    aligned_zeros,
)
from torchct.kernels.vectors import (
    REGISTER,
    Vector,
    Width,
    absolute,
    any_of,
    bits_of,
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
    sqrt,
    store,
    to_int32,
    to_real,
    zeros,
)

# What is noted of an element in each row of a band. The reals are the weights of its two taps,
# and its line along z. The integers are its left tap, and the spans of z that it joins in the
# table and in its own column.
_NEAR, _FAR, _START, _STEP, _INVERSE, _NOTES = range(0, 6 * BAND, BAND)
_LEFT, _LOW, _HIGH, _FIRST, _LAST = range(0, _NOTES, BAND)
_WINDOWS = BUNDLE * _NOTES  # after the notes come a pixel's windows, for four vectors of slices
_HELD = 1024  # entries of blended columns that wait to be resampled
# AVX2 is slow to pick from two registers. There a pixel loads its upper samples apart, so that a
# window of one register serves for an entry more.
_ONE_REACHES = REGISTER + (REGISTER == 8)

# Scratch holds a bundle's real and integer notes, the rows that each element meets as bits, and
# the blended columns.
Scratch = tuple[Array, Array, Array, Array]


def new_scratch(table: Columnar) -> Scratch:
    notes, dtype = _WINDOWS + 4 * BAND, table.flat.dtype
    reals, wholes = aligned_zeros(notes, dtype), aligned_zeros(notes, np.int32)
    held = aligned_zeros(_HELD + table.height + 7 * LINE, dtype)
    return reals, wholes, np.empty(BUNDLE, np.int64), held


def _ray_gains(rays: Rays, heights: Heights, ray: int, first_row: int, scale: Vector) -> Vector:
    row = ramp(rays.slope, ROWS) + (first_row + (heights.run - 1) / 2 - rays.middle)
    return row * heights.growth[ray] + heights.gain[ray]


def _pixel_gains(pixels: Pixels, heights: Heights, pixel: int, view: int, scale: Vector) -> Vector:
    return sqrt(scale) * heights.gain[pixel]


# Return the gain of a run that starts in each row.
_gains = by_table_type({Rays: _ray_gains, Pixels: _pixel_gains})


@helper
def _note_taps(
    table: Columnar,
    elements: Rays | Pixels,
    heights: Heights,
    element: int,
    top: int,
    scratch: Scratch,
    at: int,
) -> int:
    """Note an element's taps and lines in a band. Return, as bits, the rows that it meets."""
    reals, wholes, _, _ = scratch
    position, _, scale = footprint(elements, element, top)
    met = bits_of(absolute(position - (table.columns - 1) / 2) < (table.columns + 1) / 2)
    if met:
        left = minimum(maximum(floor(position), 0), max(table.columns - 2, 0))
        far = maximum(1 - absolute(position - left - 1), 0) * min(table.columns - 1, 1)
        step = _gains(elements, heights, element, top, scale)
        store(wholes, at + _LEFT, to_int32(left))
        store(reals, at + _NEAR, maximum(1 - absolute(position - left), 0) * scale)
        store(reals, at + _FAR, far * scale)
        store(reals, at + _START, step * heights.first + (heights.base[element] + 1))
        store(reals, at + _STEP, step)
    return met


@helper
def _note_span(wholes: Array, at: int, low: Vector, high: Vector, size: int) -> int:
    """Note the whole vectors that cover `low` to `high`. Return, as bits, where there are any."""
    low = to_int32(minimum(maximum(low, 0), size) * (1 / REGISTER)) * REGISTER
    end = to_int32(minimum(maximum(high + 1, 0), size))
    store(wholes, at, low)
    store(wholes, at + BAND, end)
    return bits_of(low < end)


@helper
def _note_spans(table: Columnar, height: int, scratch: Scratch, at: int) -> int:
    """Note an element's spans. Return, as bits, the runs in which it meets the table along z."""
    reals, wholes, _, _ = scratch
    start, step = load(reals, at + _START, ROWS), load(reals, at + _STEP, ROWS)
    inverse, end, top = 1 / step, step * (height - 1) + start, table.height + 1
    store(reals, at + _INVERSE, inverse)
    # No entry may be read that was not blended, however its place is rounded.
    met = _note_span(wholes, at + _LOW, start - (1 + SLACK), end + SLACK, table.height)
    met &= _note_span(wholes, at + _FIRST, (0 - start) * inverse, (top - start) * inverse, height)
    return met & bits_of(step > 0) & bits_of(start < top) & bits_of(end > 0)


@helper
def _blend_stretch(
    table: Columnar,
    scratch: Scratch,
    taps: tuple[int, int],
    at: int,
    held: int,
    back: bool,
    width: Width,
) -> None:
    reals, wholes, _, columns = scratch
    flat, right = table.flat, table.column_step * (table.columns > 1)
    if back:
        value = load(columns, held, width)
        for tap in range(taps[0], taps[1]):
            place = at + entry(wholes, tap + _LEFT) * table.column_step
            near, far = entry(reals, tap + _NEAR), entry(reals, tap + _FAR)
            store(flat, place, load(flat, place, width) + value * near)
            store(flat, place + right, load(flat, place + right, width) + value * far)
            at += table.row_step
    else:
        one = other = zeros(flat, width)
        for tap in range(taps[0], taps[1]):
            place = at + entry(wholes, tap + _LEFT) * table.column_step
            one += load(flat, place, width) * entry(reals, tap + _NEAR)
            other += load(flat, place + right, width) * entry(reals, tap + _FAR)
            at += table.row_step
        store(columns, held, one + other)


@helper
def _blend(
    table: Columnar, scratch: Scratch, taps: tuple[int, int], at: int, held: int, back: bool
) -> None:
    """Blend the table's columns at a run's taps into a held column, or add that `back` to them."""
    z, high = np.int64(entry(scratch[1], taps[0] + _LOW)), entry(scratch[1], taps[0] + _HIGH)
    while high - z > 3 * REGISTER:
        _blend_stretch(table, scratch, taps, at + z, held + z, back, FOUR)
        z += len(FOUR)
    if high - z > REGISTER:
        _blend_stretch(table, scratch, taps, at + z, held + z, back, TWO)
        z += len(TWO)
    if high > z:
        _blend_stretch(table, scratch, taps, at + z, held + z, back, ONE)


@helper
def _resample(
    table: Columnar, values: Columnar, scratch: Scratch, at: int, own: int, held: int, back: bool
) -> None:
    """Add a held column to an element's own, or make the held one by the adjoint."""
    reals, wholes, _, columns = scratch
    line = entry(reals, at + _START), entry(reals, at + _STEP)
    if back:
        span = entry(wholes, at + _LOW), entry(wholes, at + _HIGH)
        inverse = entry(reals, at + _INVERSE)
        spread((values.flat, own), values.height, (columns, held), span, line, inverse)
    else:
        span = entry(wholes, at + _FIRST), entry(wholes, at + _LAST)
        interpolate((columns, held), table.height, (values.flat, own), span, line)


@helper
def _cross_band(
    table: Columnar,
    values: Columnar,
    targets: Array,
    bundle: tuple[int, int],
    top: int,
    run: int,
    back: bool,
    scratch: Scratch,
) -> None:
    """Take a bundle through each run of a band's rows.

    A load that straddles two recent stores stalls, so several short columns are blended before
    the first is resampled.
    """
    (first, count), met = bundle, scratch[2]
    room = (table.height + 1) // LINE * LINE + LINE
    together, rows = _HELD // room + 1, min(BAND, table.rows - top)
    for row in range(0, rows, run):
        at, length = (top + row) * table.row_step + LINE, min(run, rows - row)
        for some in range(0, count, together):
            for resamples in back, not back:
                for n in range(some, min(some + together, count)):
                    if entry(met, n) >> row & 1:
                        tap, held = n * _NOTES + row, LINE + (n - some) * room
                        if resamples:
                            own = entry(targets, first + n) * values.column_step + LINE
                            _resample(table, values, scratch, tap, own, held, back)
                        else:
                            _blend(table, scratch, (tap, tap + length), at, held, back)


@helper
def _sample_columns(
    table: Columnar,
    values: Columnar,
    elements: Rays | Pixels,
    heights: Heights,
    element_range: tuple[int, int],
    band_range: tuple[int, int],
    back: bool,
    scratch: Scratch,
) -> None:
    for top in range(band_range[0] * BAND, band_range[1] * BAND, BAND):
        for first in range(element_range[0], element_range[1], BUNDLE):
            count, any_met = min(BUNDLE, element_range[1] - first), 0
            for n in range(count):
                element, at = np.uint64(first + n), n * _NOTES
                met, later = _note_taps(table, elements, heights, element, top, scratch, at), 1
                while later < heights.run:  # a run's first bit stands for all its rows
                    met, later = met | met >> later, 2 * later
                if met:
                    met &= _note_spans(table, values.height, scratch, at)
                scratch[2][n], any_met = met, any_met | met
            if any_met:
                bundle = first, count
                _cross_band(table, values, elements.target, bundle, top, heights.run, back, scratch)


@kernel
def gather_rays(
    table: Columnar,
    values: Columnar,
    rays: Rays,
    heights: Heights,
    ray_range: tuple[int, int],
    band_range: tuple[int, int],
    scratch: Scratch,
) -> None:
    """Add the table's samples to the values.

    All rays cross one band of rows before any crosses the next. A bundle of neighbouring rays
    takes each run of those rows together, which stays in the cache.
    """
    _sample_columns(table, values, rays, heights, ray_range, band_range, False, scratch)


@kernel
def spread_elements(
    table: Columnar,
    values: Columnar,
    elements: Rays | Pixels,
    heights: Heights,
    element_range: tuple[int, int],
    band_range: tuple[int, int],
    scratch: Scratch,
) -> None:
    """Add to the table the adjoint of `gather_rays` or of `gather_pixels`."""
    _sample_columns(table, values, elements, heights, element_range, band_range, True, scratch)


@helper
def _note_windows(table: Columnar, scratch: Scratch, at: int, j: int, slot: int) -> None:
    """Note in each view where the window for slices from j starts, and slice j's place in it."""
    reals, wholes, _, _ = scratch
    place = load(reals, at + _STEP, ROWS) * j + load(reals, at + _START, ROWS)
    lowest = minimum(maximum(floor(place), 0), table.height)
    store(wholes, slot, load(wholes, at + _LEFT, ROWS) * table.column_step + to_int32(lowest))
    store(reals, slot, place - lowest)


@helper
def _blended(table: Columnar, at: int, weights: tuple[float, float]) -> Vector:
    near, far = load(table.flat, at, ONE), load(table.flat, at + table.column_step, ONE)
    return near * weights[0] + far * weights[1]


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
        lower = pick(_blended(table, row + at, weights), index)
        return lower + (pick(_blended(table, row + at + 1, weights), index) - lower) * share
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
        _note_windows(table, scratch, at, j + k * REGISTER, _WINDOWS + k * BAND)
        prefetch(flat, own + j + k * REGISTER)
    a = b = c = d = zeros(reals, ONE)
    for n in range(min(BAND, table.rows - top)):
        rise = ramp(reals, ONE) * entry(reals, at + n + _STEP)
        view = rise, (entry(reals, at + n + _NEAR), entry(reals, at + n + _FAR))
        row, slot = (top + n) * table.row_step + LINE - 1, _WINDOWS + n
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
                met[n] = _note_taps(table, pixels, heights, pixel, top, scratch, n * _NOTES)
            for n in range(count):
                if not met[n]:
                    continue
                at = n * _NOTES
                reach = load(reals, at + _STEP, ROWS) * (min(REGISTER, size) - 1) + (2 + SLACK)
                column = values.flat, entry(pixels.target, first + n) * values.column_step + LINE
                if not any_of(reach > _ONE_REACHES):
                    _add_to_pixel(table, scratch, at, top, column, size, ONE)
                elif not any_of(reach > len(TWO)):
                    _add_to_pixel(table, scratch, at, top, column, size, TWO)
                elif not any_of(reach > len(FOUR)):
                    _add_to_pixel(table, scratch, at, top, column, size, FOUR)
                else:
                    _add_to_pixel(table, scratch, at, top, column, size, ANY)
