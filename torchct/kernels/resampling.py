"""Linear interpolation along a column at even steps, and its adjoint.

Entry j of the result lies at place start + j step of the column. A vector of neighbouring j reads
a short window of the column, so a permutation of registers does what would take a gather. Places
count from the zero before the column's first entry, so that none is negative.
"""

import numpy as np

from torchct.kernels.compiler import helper
from torchct.kernels.tables import Array
from torchct.kernels.vectors import (
    REGISTER,
    Vector,
    Width,
    absolute,
    first_of,
    floor,
    gather,
    load,
    maximum,
    minimum,
    pick,
    ramp,
    store,
    to_int32,
    to_real,
    total,
    width_of,
    zeros,
)

ONE, TWO, FOUR = (width_of(count * REGISTER) for count in (1, 2, 4))  # registers
ANY = width_of(1)  # stands for a window that is too long for the registers
SLACK = 0.02  # of an entry, which allows for the rounding of places

Column = tuple[Array, int]  # an array, and the index of the column's entry 0 in it
Line = tuple[float, float]  # start and step


@helper
def _read(source: Array, at: int, index: Vector, window: Width) -> Vector:
    if len(window) == len(ANY):
        return gather(source, at, index)
    return pick(load(source, at, window), index)


@helper
def blended(
    source: Array, at: int, apart: int, weights: tuple[float, float], window: Width
) -> Vector:
    return load(source, at, window) * weights[0] + load(source, at + apart, window) * weights[1]


@helper
def between_columns(
    source: Array,
    at: int,
    apart: int,
    weights: tuple[float, float],
    index: Vector,
    share: Vector,
    window: Width,
) -> Vector:
    """Blend the windows of two columns, and interpolate that at index + share."""
    near, far = weights
    if len(window) == len(ANY):
        lower = gather(source, at, index) * near + gather(source, at + apart, index) * far
        upper = gather(source, at + 1, index) * near + gather(source, at + apart + 1, index) * far
    else:
        blend = blended(source, at, apart, weights, window)
        lower, upper = pick(blend, index), pick(blend, index + 1)
    return lower + (upper - lower) * share


@helper
def _interpolate(
    source: Column, size: int, result: Column, span: tuple[int, int], line: Line, window: Width
) -> None:
    (flat, origin), (out, own), (start, step) = source, result, line
    j = ramp(flat, ONE) + span[0]
    for at in range(own + span[0], own + span[1], REGISTER):
        place = minimum(maximum(j * step + start, 0), size + 1)
        index = to_int32(place)
        share, lowest = place - to_real(index, place), first_of(index)
        lower = _read(flat, origin - 1 + lowest, index - lowest, window)
        upper = _read(flat, origin - 1 + lowest, index - lowest + 1, window)
        store(out, at, load(out, at, ONE) + lower + (upper - lower) * share)
        j += REGISTER


@helper
def interpolate(
    source: Column, size: int, result: Column, span: tuple[int, int], line: Line
) -> None:
    """Add to the result's whole vectors in `span`. Zeros surround the source's `size` entries."""
    reach = line[1] * np.float32(REGISTER - 1) + np.float32(2 + SLACK)
    if reach < len(ONE) or size + 3 <= len(ONE):
        _interpolate(source, size, result, span, line, ONE)
    elif reach < len(TWO):
        _interpolate(source, size, result, span, line, TWO)
    elif reach < len(FOUR):
        _interpolate(source, size, result, span, line, FOUR)
    else:
        _interpolate(source, size, result, span, line, ANY)


@helper
def _slope_sums(
    source: Column, size: int, values: Column, span: tuple[int, int], line: Line, window: Width
) -> tuple[float, float]:
    (flat, origin), (given, own), (start, step) = source, values, line
    j, plain, moment = ramp(flat, ONE) + span[0], zeros(flat, ONE), zeros(flat, ONE)
    for at in range(own + span[0], own + span[1], REGISTER):
        place = j * step + start
        index = to_int32(minimum(maximum(place, 0), size + 1))
        lowest, is_inside = first_of(index), minimum(maximum(floor(place) + 1, 0), 1)
        slope = _read(flat, origin - 1 + lowest, index - lowest + 1, window)
        slope -= _read(flat, origin - 1 + lowest, index - lowest, window)
        slope *= load(given, at, ONE) * is_inside
        plain, moment, j = plain + slope, moment + slope * j, j + REGISTER
    return total(plain), total(moment)


@helper
def slope_sums(
    source: Column, size: int, values: Column, span: tuple[int, int], line: Line
) -> tuple[float, float]:
    """Return the gradient of values . interpolate(source) to the line's start and to its step."""
    if line[1] * np.float32(REGISTER - 1) + np.float32(2 + SLACK) < len(TWO):
        return _slope_sums(source, size, values, span, line, TWO)
    return _slope_sums(source, size, values, span, line, ANY)


@helper
def _spread(
    source: Column,
    size: int,
    result: Column,
    span: tuple[int, int],
    line: Line,
    inverse: float,
    taps: int,
    window: Width,
) -> None:
    (flat, origin), (out, own), (start, step) = source, result, line
    place = ramp(flat, ONE) + (span[0] + 1)
    shift = np.float32(1) - (start + np.float32(1)) * inverse
    for at in range(own + span[0], own + span[1], REGISTER):
        index = to_int32(minimum(maximum(place * inverse + shift, 0), size - taps))
        j, lowest, sums = to_real(index, place), first_of(index), zeros(flat, ONE)
        index -= lowest
        for _ in range(taps):
            # An entry's place is rounded just as in `interpolate`, so its weights are the same.
            weight = maximum(1 - absolute(j * step + start - place), 0)
            sums += weight * _read(flat, origin + lowest, index, window)
            j, index = j + 1, index + 1
        store(out, at, sums)
        place += REGISTER


@helper
def spread(
    source: Column, size: int, result: Column, span: tuple[int, int], line: Line, inverse: float
) -> None:
    """Put the adjoint of `interpolate` in the result's `span`. `inverse` is 1 / step."""
    taps = int(min(inverse + inverse + np.float32(1), np.float32(size)))
    reach = inverse * np.float32(REGISTER - 1) + np.float32(taps) + np.float32(SLACK)
    if size <= len(ONE):
        _spread(source, size, result, span, line, inverse, taps, ONE)
    elif reach < len(TWO) and taps == 2:  # the commonest loops are unrolled
        _spread(source, size, result, span, line, inverse, 2, TWO)
    elif reach < len(TWO) and taps == 3:
        _spread(source, size, result, span, line, inverse, 3, TWO)
    elif reach < len(TWO) or size <= len(TWO):
        _spread(source, size, result, span, line, inverse, taps, TWO)
    elif reach < len(FOUR) or size <= len(FOUR):
        _spread(source, size, result, span, line, inverse, taps, FOUR)
    else:
        _spread(source, size, result, span, line, inverse, taps, ANY)
