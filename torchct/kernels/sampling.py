"""The one loop behind projection, backprojection and their adjoints.

A *tap* is two neighbouring samples of a table row with their weights. Taps are worked out for a
band of rows at once, queued, and then applied to all lanes at once. Both directions read the same
queue, so each is the other's exact adjoint.
"""

import numpy as np

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.footprints import ROWS, boxes, footprint, overlap, share_below
from torchct.kernels.tables import BAND, MARGIN, Array, Pixels, Rays
from torchct.kernels.vectors import (
    Vector,
    Width,
    absolute,
    any_of,
    floor,
    head,
    interleave,
    join,
    load,
    maximum,
    minimum,
    ramp,
    store,
    stretch,
    tail,
    to_int32,
    width_of,
    zeros,
)

QUEUE = 32  # entries, each a tap in every row of the band
_PAIR = width_of(2)


def new_queue(table: Array) -> tuple[Array, ...]:
    """Allocate each entry's target, its taps' offsets in the band, and their weights."""
    entries = QUEUE + table.shape[1] // 2 + 1  # the last element may be as wide as the table
    offsets = np.empty((entries, BAND), np.int32)
    return np.empty(entries, np.int64), offsets, np.empty((entries, BAND, 2), table.dtype)


@helper
def _tap_weights(weights: Array, tap: int, lanes: Width) -> Vector:
    return stretch(load(weights, 2 * tap, _PAIR), lanes)


@helper
def _gather(band: Array, values: Array, queue: tuple[Array, ...], count: int, lanes: Width) -> None:
    targets, offsets, weights = queue
    both = lanes + lanes
    for entry in range(count):
        even = odd = zeros(band, both)
        for row in range(0, BAND, 2):
            tap = entry * BAND + row
            even += _tap_weights(weights, tap, lanes) * load(band, offsets[entry, row], both)
            odd += _tap_weights(weights, tap + 1, lanes) * load(band, offsets[entry, row + 1], both)
        total = even + odd
        at = targets[entry] * len(lanes)
        store(values, at, load(values, at, lanes) + (head(total, lanes) + tail(total, lanes)))


@helper
def _spread(band: Array, values: Array, queue: tuple[Array, ...], count: int, lanes: Width) -> None:
    targets, offsets, weights = queue
    both = lanes + lanes
    for entry in range(count):
        value = load(values, targets[entry] * len(lanes), lanes)
        value_twice = join(value, value)
        for row in range(BAND):
            at = offsets[entry, row]
            share = _tap_weights(weights, entry * BAND + row, lanes) * value_twice
            store(band, at, load(band, at, both) + share)


@helper
def _enqueue(
    queue: tuple[Array, ...], entry: int, table: Array, left: Vector, pairs: Vector, lanes: Width
) -> None:
    _, offsets, weights = queue
    row_starts = to_int32(ramp(table, ROWS)) * table.shape[1] + MARGIN
    column = to_int32(minimum(maximum(left, -MARGIN), table.shape[1] - 2 * MARGIN))
    store(offsets, entry * BAND, (row_starts + column) * len(lanes))
    store(weights, entry * BAND * 2, pairs)


@kernel
def sample(
    table: Array,
    values: Array,
    elements: Rays | Pixels,
    element_range: tuple[int, int],
    band_range: tuple[int, int],
    spread: bool,
    wide: bool | None,
    queue: tuple[Array, ...],
    lanes: Width,
) -> None:
    """values += samples of the table; or, with `spread`, table += the adjoint of that.

    `wide` elements take several taps a row. None, unlike False, compiles without that branch.
    """
    targets, columns = queue[0], table.shape[1] - 2 * MARGIN
    for band_index in range(*band_range):
        first_row = band_index * BAND
        band = table[first_row : first_row + BAND]
        element, last = element_range
        while element < last:
            count = 0
            while count < QUEUE and element < last:
                position, sharpness, scale = footprint(elements, element, first_row)
                if wide is not None:
                    a, b = boxes(elements, element, first_row, scale)
                    end = minimum(position + 0.5 * (a + b) + 0.5, columns)
                    left = maximum(floor(position - 0.5 * (a + b) + 0.5), 0)
                    below = share_below(left - position - 0.5, a, b)
                    while any_of(left < end):
                        between = share_below(left - position + 0.5, a, b)
                        above = share_below(left - position + 1.5, a, b)
                        pairs = interleave((between - below) * scale, (above - between) * scale)
                        _enqueue(queue, count, table, left, pairs, lanes)
                        targets[count] = elements.target[element]
                        count, left, below = count + 1, left + 2, above
                elif any_of(absolute(position - (columns - 1) / 2) < (columns + 1) / 2):
                    left = floor(position)
                    left_weight = overlap(position - left, sharpness) * scale
                    pairs = interleave(left_weight, scale - left_weight)
                    _enqueue(queue, count, table, left, pairs, lanes)
                    targets[count] = elements.target[element]
                    count += 1
                element += 1
            if spread:
                _spread(band, values, queue, count, lanes)
            else:
                _gather(band, values, queue, count, lanes)
