"""The gradient of values . map(table) to the geometry, in one more pass of the sampling loops.

Each sample adds the table's slope at its place, times the value of its element. The sums go to
each ray, or for pixels to each view, in the order of `RAY_SUMS` or `PIXEL_SUMS`.
"""

import numpy as np

from torchct.kernels.column_notes import (
    FIRST,
    HIGH,
    LAST,
    LEFT,
    LOW,
    START,
    STEP,
    Scratch,
    note_taps,
)
from torchct.kernels.compiler import by_table_type, helper, kernel
from torchct.kernels.footprints import ROWS, footprint
from torchct.kernels.resampling import ONE, slope_sums
from torchct.kernels.sampling_3d import blend, note_runs, resample
from torchct.kernels.tables import (
    BAND,
    FLAT,
    LINE,
    MARGIN,
    PARALLEL,
    Array,
    Columnar,
    Heights,
    Pixels,
    Rays,
)
from torchct.kernels.vectors import (
    REGISTER,
    Vector,
    absolute,
    any_of,
    entry,
    floor,
    gather,
    load,
    maximum,
    minimum,
    ramp,
    sqrt,
    store,
    to_int32,
    to_real,
    total,
    zeros,
)

# The gradients in each row of a band: to the position, to the weight, and to the pixel's depth.
Pulls = tuple[Vector, Vector, Vector]


@helper
def _add(sums: Array, field: int, first_view: int, vector: Vector) -> None:
    at = field * sums.shape[1] + first_view
    store(sums, at, load(sums, at, ROWS) + vector)


def _to_ray(rays: Rays, ray: int, top: int, pulls: Pulls, sums: Array) -> None:
    sums[0, ray] += total(pulls[0])
    sums[1, ray] += total(pulls[0] * (ramp(sums, ROWS) + (top - rays.middle)))
    sums[2, ray] += total(pulls[1])


def _to_views(pixels: Pixels, pixel: int, top: int, pulls: Pulls, sums: Array) -> None:
    x, y = pixels.x[pixel], pixels.y[pixel]
    cos, sin = load(pixels.cos, top, ROWS), load(pixels.sin, top, ROWS)
    position, _, scale = footprint(pixels, pixel, top)
    place, to_place = (position - pixels.centre) * (1 / pixels.scale), pulls[0] * pixels.scale
    across = cos * x + sin * y
    depth, fading = (
        cos * y - sin * x + load(pixels.source_to_center, top, ROWS),
        pulls[1] * scale * 2,
    )
    if pixels.detector == PARALLEL:
        to_across, to_depth = to_place, zeros(sums, ROWS)
    elif pixels.detector == FLAT:
        to_across, to_depth = to_place / depth, (0 - to_place * place - fading) / depth
    else:
        to_across = (to_place * depth - fading * across) * scale
        to_depth = (0 - to_place * across - fading * depth) * scale
    _add(sums, 0, top, to_across * x + (to_depth + pulls[2]) * y)
    _add(sums, 1, top, to_across * y - (to_depth + pulls[2]) * x)
    _add(sums, 2, top, to_depth)
    _add(sums, 3, top, pulls[0] * place)
    _add(sums, 4, top, pulls[0])


def _to_ray_heights(
    rays: Rays, heights: Heights, ray: int, top: int, line: Pulls, sums: Array
) -> tuple[Vector, Vector]:
    to_start, to_step, step = line
    row = ramp(sums, ROWS) + (top + (heights.run - 1) / 2 - rays.middle)
    to_gain = to_step + to_start * heights.first
    sums[3, ray] += total(to_start)
    sums[4, ray] += total(to_start * row)
    sums[5, ray] += total(to_gain)
    sums[6, ray] += total(to_gain * row)
    sums[7, ray] += total(to_start * step)
    return zeros(sums, ROWS), zeros(sums, ROWS)


def _to_view_heights(
    pixels: Pixels, heights: Heights, pixel: int, top: int, line: Pulls, sums: Array
) -> tuple[Vector, Vector]:
    to_start, to_step, step = line
    beyond = load(pixels.cos, top, ROWS) * pixels.y[pixel]
    beyond -= load(pixels.sin, top, ROWS) * pixels.x[pixel]
    rise, nearness = load(heights.rise, top, ROWS), sqrt(footprint(pixels, pixel, top)[2])
    to_gain, to_first = to_step + to_start * (heights.first - rise * beyond), to_start * step
    _add(sums, 5, top, to_start)
    _add(sums, 6, top, 0 - to_first * beyond)
    _add(sums, 7, top, to_gain * nearness)
    _add(sums, 8, top, to_first)
    return to_gain * load(heights.gain, top, ROWS) * 0.5 / nearness, 0 - to_first * rise


_to_footprint = by_table_type({Rays: _to_ray, Pixels: _to_views})
# Return what the line along z adds to the gradients to the weight and to the depth.
_to_heights = by_table_type({Rays: _to_ray_heights, Pixels: _to_view_heights})


@kernel
def slopes_in_plane(
    tables: Array,
    values: Array,
    elements: Rays | Pixels,
    element_range: tuple[int, int],
    band_range: tuple[int, int],
    sums: Array,
) -> None:
    """The tables are (items, whole bands of rows, columns within a MARGIN of zeros)."""
    items, rows, breadth = tables.shape
    columns = breadth - 2 * MARGIN
    row_starts = to_int32(ramp(tables, ROWS)) * breadth + MARGIN
    for top in range(band_range[0] * BAND, band_range[1] * BAND, BAND):
        for element in range(np.uint64(element_range[0]), np.uint64(element_range[1])):
            position, _, scale = footprint(elements, element, top)
            if not any_of(absolute(position - (columns - 1) / 2) < (columns + 1) / 2):
                continue
            left = floor(position)
            index = row_starts + to_int32(minimum(maximum(left, -MARGIN), columns))
            near = far = zeros(tables, ROWS)
            for item in range(items):
                at, value = (item * rows + top) * breadth, values[item, elements.target[element]]
                near += gather(tables, at, index) * value
                far += gather(tables, at + 1, index) * value
            pulls = (far - near) * scale, near + (far - near) * (position - left), zeros(sums, ROWS)
            _to_footprint(elements, element, top, pulls, sums)


@helper
def _tent(distance: Vector) -> Vector:
    return maximum(1 - absolute(distance), 0)


@helper
def _tent_slope(distance: Vector) -> Vector:
    return _tent(floor(distance) + 1) - _tent(floor(distance))


@helper
def _note_products(
    table: Columnar, scratch: Scratch, taps: tuple[int, int], at: int, found: Array
) -> None:
    """Note the held column's product with the two that each of a run's taps joins."""
    (_, wholes, _, held), flat = scratch, table.flat
    right = table.column_step * (table.columns > 1)
    for tap in range(taps[0], taps[1]):
        place = at + entry(wholes, tap + LEFT) * table.column_step
        near = far = zeros(flat, ONE)
        for z in range(entry(wholes, taps[0] + LOW), entry(wholes, taps[0] + HIGH), REGISTER):
            value = load(held, LINE + z, ONE)
            near += load(flat, place + z, ONE) * value
            far += load(flat, place + right + z, ONE) * value
        found[0, tap], found[1, tap] = total(near), total(far) * (right > 0)
        at += table.row_step


@kernel
def slopes_in_volume(
    table: Columnar,
    values: Columnar,
    elements: Rays | Pixels,
    heights: Heights,
    element_range: tuple[int, int],
    band_range: tuple[int, int],
    sums: Array,
    scratch: Scratch,
    blends: Array,
    found: Array,
) -> None:
    """The slopes across the columns meet the element's own column, spread along z as by the
    adjoint. Those along z come from their blend. `found` has room for four numbers in each row.
    """
    reals, wholes, met, _ = scratch
    for top in range(band_range[0] * BAND, band_range[1] * BAND, BAND):
        rows = min(BAND, table.rows - top)
        for element in range(np.uint64(element_range[0]), np.uint64(element_range[1])):
            taps_met = note_taps(table, elements, heights, element, top, scratch, 0)
            runs = note_runs(table, values.height, heights.run, taps_met, scratch, 0)
            if not runs:
                continue
            for n in range(4):
                store(found, n * BAND, zeros(found, ROWS))
            own = elements.target[element] * values.column_step + LINE
            for row in range(0, rows, heights.run):
                if runs >> row & 1:
                    at, taps = (
                        (top + row) * table.row_step + LINE,
                        (row, min(row + heights.run, rows)),
                    )
                    resample(table, values, scratch, row, own, LINE, True)
                    blend(table, (reals, wholes, met, blends), taps, at, LINE, False)
                    _note_products(table, scratch, taps, at, found)
                    span = entry(wholes, row + FIRST), entry(wholes, row + LAST)
                    line = entry(reals, row + START), entry(reals, row + STEP)
                    found[2, row], found[3, row] = slope_sums(
                        (blends, LINE), table.height, (values.flat, own), span, line
                    )
            position, _, scale = footprint(elements, element, top)
            beside = position - to_real(load(wholes, LEFT, ROWS), position)
            near, far = load(found, 0, ROWS), load(found, BAND, ROWS)
            lifted = (
                load(found, 2 * BAND, ROWS),
                load(found, 3 * BAND, ROWS),
                load(reals, STEP, ROWS),
            )
            to_weight, to_depth = _to_heights(elements, heights, element, top, lifted, sums)
            to_position = (near * _tent_slope(beside) + far * _tent_slope(beside - 1)) * scale
            to_weight += near * _tent(beside) + far * _tent(beside - 1)
            _to_footprint(elements, element, top, (to_position, to_weight, to_depth), sums)
