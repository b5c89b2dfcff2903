"""Joseph's projector in float32: one addition takes a ray from a row to the next.

Both directions work out the same weights, so each is the other's exact adjoint.
"""

import numpy as np

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.tables import STRIDE, Array, Walks
from torchct.kernels.taps import (
    FULL_WEIGHT,
    in_every_tap,
    lane_sums,
    load_taps,
    shares,
    store_taps,
    weights,
)
from torchct.kernels.vectors import REGISTER, Width, load, store, width_of, zeros

# Of the table that rays cross together. It fills half a core's cache, which is larger with AVX-512.
BAND_BYTES = 600_000 if REGISTER == 16 else 300_000
# The lanes, and the rows whose weights are worked out together.
Shape = tuple[Width, Width]


def shape_for(lanes: int) -> Shape:
    return width_of(lanes), width_of(4 if lanes < 8 else 2)


@helper
def _gather(
    table: Array,
    values: Array,
    at: int,
    place: int,
    step: int,
    count: int,
    scale: float,
    shape: Shape,
) -> None:
    lanes, rows = shape
    bits, change = shares(place, step, lanes, rows)
    sums = in_every_tap(zeros(table, lanes), rows)
    for _ in range(count):
        for _ in range(STRIDE // len(rows)):
            sums += weights(bits, lanes) * load_taps(table, place, step, lanes, rows)
            place, bits = place + len(rows) * step, bits + change
    store(values, at, load(values, at, lanes) + lane_sums(sums, lanes) * scale)


@helper
def _spread(
    table: Array,
    values: Array,
    at: int,
    place: int,
    step: int,
    count: int,
    scale: float,
    shape: Shape,
) -> None:
    lanes, rows = shape
    bits, change = shares(place, step, lanes, rows)
    value = in_every_tap(load(values, at, lanes) * scale, rows)
    for _ in range(count):
        for _ in range(STRIDE // len(rows)):
            taps = load_taps(table, place, step, lanes, rows)
            store_taps(table, place, step, lanes, taps + weights(bits, lanes) * value)
            place, bits = place + len(rows) * step, bits + change


@kernel
def walk(
    table: Array,
    values: Array,
    walks: Walks,
    ray_range: tuple[int, int],
    row_range: tuple[int, int],
    band: int,
    spread: bool,
    shape: Shape,
) -> None:
    """values += the table's line integrals; or, with `spread`, table += the adjoint of that.

    All rays cross one `band` of rows, which stays in the cache, before any crosses the next.
    """
    for top in range(row_range[0], row_range[1], band):
        bottom = min(top + band, row_range[1])
        for ray in range(np.uint64(ray_range[0]), np.uint64(ray_range[1])):
            first, last = max(walks.first[ray], top), min(walks.last[ray], bottom)
            if first < last:
                at, step = walks.target[ray] * len(shape[0]), walks.step[ray]
                place, count = walks.start[ray] + first * step, np.uint32(last - first) // STRIDE
                scale = walks.length[ray] * np.float32(1 / FULL_WEIGHT)
                if spread:
                    _spread(table, values, at, place, step, count, scale, shape)
                else:
                    _gather(table, values, at, place, step, count, scale, shape)
