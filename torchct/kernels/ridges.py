"""Filter, weigh and filter back, a block at a time, so that no filter's response is stored.

Both filterings are small matrix products, whose sums stay in registers.
"""

import numpy as np

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.tables import (
    FILTERS_AT_ONCE,
    PRODUCT,
    RIDGE_BLOCK,
    SLOPE,
    STIFFNESS,
    TAPS_AT_ONCE,
    Array,
    Ridges,
    aligned_zeros,
)
from torchct.kernels.vectors import (
    REGISTER,
    Vector,
    add_multiples,
    copies,
    inverse_root,
    load,
    store,
    total,
    width_of,
    zeros,
)

# AVX-512 has twice as many registers as the others, as well as wider ones.
_STEP = RIDGE_BLOCK if REGISTER == 16 else 16
_WIDE, _BLOCK = width_of(_STEP), width_of(RIDGE_BLOCK)
_FILTERS, _TAPS = width_of(FILTERS_AT_ONCE), width_of(TAPS_AT_ONCE)

# Scratch holds a block of each filter's response to x, the same for v, and running sums.
Scratch = tuple[Array, Array, Array]


def new_scratch(ridges: Ridges) -> Scratch:
    size = ridges.taps.shape[1] * RIDGE_BLOCK
    of_x, of_v, sums = aligned_zeros(3 * size, ridges.taps.dtype).reshape(3, size)
    return of_x, of_v, sums


@helper
def _filter(ridges: Ridges, family: int, x: Array, start: int, responses: Array) -> None:
    taps, filters = ridges.taps.shape
    for first in range(0, filters, FILTERS_AT_ONCE):
        for j in range(0, RIDGE_BLOCK, _STEP):
            sums = copies(zeros(x, _WIDE), _FILTERS)
            for tap in range(np.uint64(taps)):
                samples = load(x, start + j + ridges.offsets[family, tap], _WIDE)
                sums = add_multiples(sums, samples, ridges.taps, np.int64(tap) * filters + first)
            for c in range(FILTERS_AT_ONCE):
                store(responses, (first + c) * RIDGE_BLOCK + j, sums[c])


@helper
def _filter_back(ridges: Ridges, family: int, responses: Array, out: Array, start: int) -> None:
    filters, taps = ridges.back.shape
    for first in range(0, taps, TAPS_AT_ONCE):
        for j in range(0, RIDGE_BLOCK, _STEP):
            sums = copies(zeros(out, _WIDE), _TAPS)
            for c in range(filters):
                samples = load(responses, c * RIDGE_BLOCK + j, _WIDE)
                sums = add_multiples(sums, samples, ridges.back, c * taps + first)
            for tap in range(TAPS_AT_ONCE):
                at = start + j + ridges.offsets[family, np.uint64(first + tap)]
                store(out, at, load(out, at, _WIDE) + sums[tap])


@helper
def _potential(ridges: Ridges, c: int, t: Vector, kind: int) -> tuple[Vector, Vector]:
    """Return psi' / 2 t and psi / 2. For a product, the first is psi'' / 2."""
    square = t * t
    factor = zeros(ridges.floors, _WIDE) + ridges.floors[c]
    half_cost = factor * 0.5
    for k in range(2):
        a, b = ridges.pieces[c, k, 0], ridges.pieces[c, k, 1]
        r = inverse_root(square * ridges.pieces[c, k, 2] + 1)
        if kind == PRODUCT:
            factor += r * r * r * ((r * r * 3 - 2) * b + a)
        else:
            factor += r * (r * r * b + a)
            half_cost += r / (r + 1) * (r * b + a)
    return factor, half_cost * square


@helper
def _weigh(ridges: Ridges, within: int, scratch: Scratch, kind: int) -> None:
    """Replace the responses to x by what is filtered back, and add to the running sums."""
    of_x, of_v, sums = scratch
    for j in range(0, RIDGE_BLOCK, _STEP):
        inside, costs = load(ridges.inside, within + j, _WIDE), zeros(sums, _WIDE)
        for c in range(len(ridges.floors)):
            at = c * RIDGE_BLOCK + j
            t = load(of_x, at, _WIDE)
            if kind == SLOPE:
                t *= inside
                factor, half_cost = _potential(ridges, c, t, SLOPE)
                costs += half_cost
                factor *= t
            elif kind == STIFFNESS:
                factor = _potential(ridges, c, t, STIFFNESS)[0] * inside
                store(sums, at, load(sums, at, _WIDE) + factor)
            else:
                factor = _potential(ridges, c, t, PRODUCT)[0] * inside * load(of_v, at, _WIDE)
            store(of_x, at, factor)
        store(sums, j, load(sums, j, _WIDE) + costs * 2)


@kernel
def ridge_sums(
    ridges: Ridges,
    x: Array,
    v: Array,
    out: Array,
    totals: Array,
    kind: int,
    bands: tuple[int, int],
    scratch: Scratch,
) -> None:
    """Add to `out` the slope at x, its stiffness, or its curvature times v.

    The arrays are (items, padded slices, padded plane), of which it takes every other band of rows
    in a range. `totals` (bands, items, filters) gets the cost in its first column, or each
    filter's stiffness.
    """
    (items, slices, plane), (of_x, of_v, sums) = x.shape, scratch
    for item in range(items):
        for band in range(bands[0], bands[1], 2):
            end = min((band + 1) * ridges.band, len(ridges.inside))
            for z in range(slices - 2 * ridges.end_slices):
                for within in range(band * ridges.band, end, RIDGE_BLOCK):
                    start = (item * slices + z) * plane + within
                    for family in range(len(ridges.offsets)):
                        _filter(ridges, family, x, start, of_x)
                        if kind == PRODUCT:
                            _filter(ridges, family, v, start, of_v)
                        _weigh(ridges, within, scratch, kind)
                        _filter_back(ridges, family, of_x, out, start)
                for c in range(len(ridges.floors) if kind == STIFFNESS else 1):
                    totals[band, item, c] += total(load(sums, c * RIDGE_BLOCK, _BLOCK))
                    store(sums, c * RIDGE_BLOCK, zeros(sums, _BLOCK))
