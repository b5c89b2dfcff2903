"""The one loop behind projection, backprojection and their adjoints.

A *tap* is two neighbouring samples of a table row with their weights. Taps are worked out for a
band of rows at once, queued, and then applied to all lanes at once. Both directions read the same
queue, so each is the other's exact adjoint.
"""

import numpy as np

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.footprints import ROWS, footprint, overlap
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

QUEUE = 32  # elements
_PAIR = width_of(2)


def new_queue(dtype: np.dtype) -> tuple[Array, ...]:
    """For each queued element: its target, its taps' offsets in the band, and their weights."""
    offsets = np.empty((QUEUE, BAND), np.int32)
    return np.empty(QUEUE, np.int64), offsets, np.empty((QUEUE, BAND, 2), dtype)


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


@kernel
def sample(
    table: Array,
    values: Array,
    elements: Rays | Pixels,
    element_range: tuple[int, int],
    band_range: tuple[int, int],
    spread: bool,
    queue: tuple[Array, ...],
    lanes: Width,
) -> None:
    """values += samples of the table; or, with `spread`, table += the adjoint of that."""
    targets, offsets, weights = queue
    columns = table.shape[1] - 2 * MARGIN
    row_starts = to_int32(ramp(table, ROWS)) * table.shape[1] + MARGIN
    for band_index in range(*band_range):
        band = table[band_index * BAND : (band_index + 1) * BAND]
        element, last = element_range
        while element < last:
            count = 0
            while count < QUEUE and element < last:
                position, sharpness, scale = footprint(elements, element, band_index * BAND)
                if any_of(absolute(position - (columns - 1) / 2) < (columns + 1) / 2):
                    left = floor(position)
                    left_weight = overlap(position - left, sharpness) * scale
                    column = to_int32(minimum(maximum(left, -MARGIN), columns))
                    targets[count] = elements.target[element]
                    store(offsets, count * BAND, (row_starts + column) * len(lanes))
                    store(weights, count * BAND * 2, interleave(left_weight, scale - left_weight))
                    count += 1
                element += 1
            if spread:
                _spread(band, values, queue, count, lanes)
            else:
                _gather(band, values, queue, count, lanes)
