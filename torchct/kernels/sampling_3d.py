"""The sampling loop of `sampling.py` in 3D, with vectors along z, so that it needs no symmetry.

The taps within a plane are the fan's. They blend whole columns, which are then resampled in z.
"""

import numpy as np

from torchct.kernels.column_notes import (
    FAR,
    FIRST,
    HELD,
    HIGH,
    INVERSE,
    LAST,
    LEFT,
    LOW,
    NEAR,
    NOTES,
    START,
    STEP,
    Scratch,
    note_taps,
)
from torchct.kernels.compiler import helper, kernel
from torchct.kernels.footprints import ROWS
from torchct.kernels.resampling import (
    FOUR,
    ONE,
    SLACK,
    TWO,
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
)
from torchct.kernels.vectors import (
    REGISTER,
    Vector,
    Width,
    bits_of,
    entry,
    load,
    maximum,
    minimum,
    store,
    to_int32,
    zeros,
)


@helper
def _note_span(wholes: Array, at: int, low: Vector, high: Vector, size: int) -> int:
    """Note the whole vectors that cover `low` to `high`. Return, as bits, where there are any."""
    low = to_int32(minimum(maximum(low, 0), size) * (1 / REGISTER)) * REGISTER
    end = to_int32(minimum(maximum(high + 1, 0), size))
    store(wholes, at, low)
    store(wholes, at + BAND, end)
    return bits_of(low < end)


@helper
def note_runs(table: Columnar, height: int, run: int, met: int, scratch: Scratch, at: int) -> int:
    """Note the spans of an element that `met` some rows. Return the runs that meet it along z too.

    Both are bits, and a run's first stands for all its rows.
    """
    if not met:
        return 0
    later = 1
    while later < run:
        met, later = met | met >> later, 2 * later
    reals, wholes, _, _ = scratch
    start, step = load(reals, at + START, ROWS), load(reals, at + STEP, ROWS)
    inverse, end, top = 1 / step, step * (height - 1) + start, table.height + 1
    store(reals, at + INVERSE, inverse)
    # No entry may be read that was not blended, however its place is rounded.
    met &= _note_span(wholes, at + LOW, start - (1 + SLACK), end + SLACK, table.height)
    met &= _note_span(wholes, at + FIRST, (0 - start) * inverse, (top - start) * inverse, height)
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
            place = at + entry(wholes, tap + LEFT) * table.column_step
            near, far = entry(reals, tap + NEAR), entry(reals, tap + FAR)
            store(flat, place, load(flat, place, width) + value * near)
            store(flat, place + right, load(flat, place + right, width) + value * far)
            at += table.row_step
    else:
        one = other = zeros(flat, width)
        for tap in range(taps[0], taps[1]):
            place = at + entry(wholes, tap + LEFT) * table.column_step
            one += load(flat, place, width) * entry(reals, tap + NEAR)
            other += load(flat, place + right, width) * entry(reals, tap + FAR)
            at += table.row_step
        store(columns, held, one + other)


@helper
def blend(
    table: Columnar, scratch: Scratch, taps: tuple[int, int], at: int, held: int, back: bool
) -> None:
    """Blend the table's columns at a run's taps into a held column, or add that `back` to them."""
    z, high = np.int64(entry(scratch[1], taps[0] + LOW)), entry(scratch[1], taps[0] + HIGH)
    while high - z > 3 * REGISTER:
        _blend_stretch(table, scratch, taps, at + z, held + z, back, FOUR)
        z += len(FOUR)
    if high - z > REGISTER:
        _blend_stretch(table, scratch, taps, at + z, held + z, back, TWO)
        z += len(TWO)
    if high > z:
        _blend_stretch(table, scratch, taps, at + z, held + z, back, ONE)


@helper
def resample(
    table: Columnar, values: Columnar, scratch: Scratch, at: int, own: int, held: int, back: bool
) -> None:
    """Add a held column to an element's own, or make the held one by the adjoint."""
    reals, wholes, _, columns = scratch
    line = entry(reals, at + START), entry(reals, at + STEP)
    if back:
        span = entry(wholes, at + LOW), entry(wholes, at + HIGH)
        inverse = entry(reals, at + INVERSE)
        spread((values.flat, own), values.height, (columns, held), span, line, inverse)
    else:
        span = entry(wholes, at + FIRST), entry(wholes, at + LAST)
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
    together, rows = HELD // room + 1, min(BAND, table.rows - top)
    for row in range(0, rows, run):
        at, length = (top + row) * table.row_step + LINE, min(run, rows - row)
        for some in range(0, count, together):
            for resamples in back, not back:
                for n in range(some, min(some + together, count)):
                    if entry(met, n) >> row & 1:
                        tap, held = n * NOTES + row, LINE + (n - some) * room
                        if resamples:
                            own = entry(targets, first + n) * values.column_step + LINE
                            resample(table, values, scratch, tap, own, held, back)
                        else:
                            blend(table, scratch, (tap, tap + length), at, held, back)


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
                element, at = np.uint64(first + n), n * NOTES
                met = note_taps(table, elements, heights, element, top, scratch, at)
                met = note_runs(table, values.height, heights.run, met, scratch, at)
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
