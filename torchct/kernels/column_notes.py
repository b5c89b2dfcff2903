"""The taps and lines along z that the 3D loops note for a bundle, before they sample."""

import numpy as np

from torchct.kernels.compiler import by_table_type, helper
from torchct.kernels.footprints import ROWS, footprint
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
    Vector,
    absolute,
    bits_of,
    floor,
    load,
    maximum,
    minimum,
    ramp,
    sqrt,
    store,
    to_int32,
)

# What is noted of an element in each row of a band. The reals are the weights of its two taps,
# and its line along z. The integers are its left tap, and the spans of z that it joins in the
# table and in its own column.
NEAR, FAR, START, STEP, INVERSE, NOTES = range(0, 6 * BAND, BAND)
LEFT, LOW, HIGH, FIRST, LAST = range(0, NOTES, BAND)
WINDOWS = BUNDLE * NOTES  # after the notes come a pixel's windows, for four vectors of slices
HELD = 1024  # entries of blended columns that wait to be resampled

# Scratch holds a bundle's real and integer notes, the rows that each element meets as bits, and
# the blended columns.
Scratch = tuple[Array, Array, Array, Array]


def new_scratch(table: Columnar) -> Scratch:
    notes, dtype = WINDOWS + 4 * BAND, table.flat.dtype
    reals, wholes = aligned_zeros(notes, dtype), aligned_zeros(notes, np.int32)
    held = aligned_zeros(HELD + table.height + 7 * LINE, dtype)
    return reals, wholes, np.empty(BUNDLE, np.int64), held


def _ray_lines(
    rays: Rays, heights: Heights, ray: int, first_row: int, scale: Vector
) -> tuple[Vector, Vector]:
    row = ramp(rays.slope, ROWS) + (first_row + (heights.run - 1) / 2 - rays.middle)
    step = row * heights.growth[ray] + heights.gain[ray]
    return step * heights.first + (row * heights.rise[ray] + (heights.base[ray] + 1)), step


def _pixel_lines(
    pixels: Pixels, heights: Heights, pixel: int, view: int, scale: Vector
) -> tuple[Vector, Vector]:
    step = sqrt(scale) * load(heights.gain, view, ROWS)
    beyond = load(pixels.cos, view, ROWS) * pixels.y[pixel]
    beyond -= load(pixels.sin, view, ROWS) * pixels.x[pixel]
    first = heights.first - load(heights.rise, view, ROWS) * beyond
    return step * first + (load(heights.base, view, ROWS) + 1), step


# Return the start and the step along z of a run that starts in each row.
_lines = by_table_type({Rays: _ray_lines, Pixels: _pixel_lines})


@helper
def note_taps(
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
        start, step = _lines(elements, heights, element, top, scale)
        store(wholes, at + LEFT, to_int32(left))
        store(reals, at + NEAR, maximum(1 - absolute(position - left), 0) * scale)
        store(reals, at + FAR, far * scale)
        store(reals, at + START, start)
        store(reals, at + STEP, step)
    return met
