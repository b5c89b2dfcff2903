"""Linear interpolation along a column at even steps, and its adjoint, without a gather.

Both are result[j] = sum_k source[k] max(0, 1 - |start + j step - k| / width). For a vector of j,
the taps lie on a few diagonals k - j, each of which is one load.
"""

import numpy as np

from torchct.kernels.compiler import helper
from torchct.kernels.tables import GAP, LANES, Array
from torchct.kernels.vectors import (
    Vector,
    Width,
    absolute,
    load,
    maximum,
    ramp,
    store,
    width_of,
    zeros,
)

_VECTOR = width_of(LANES)
_THREE, _FOUR, _SIX = map(width_of, (3, 4, 6))
_BITS = 32  # of a place's fraction

Column = tuple[Array, int]  # an array, and the index of the column's entry 0 in it
Line = tuple[float, float, float]  # start, step and width


@helper
def _tap(source: Array, at: int, distance: Vector, reach: Vector) -> Vector:
    return maximum(reach - absolute(distance), 0) * load(source, at, _VECTOR)


@helper
def _put(result: Array, at: int, values: Vector, adds: bool) -> None:
    store(result, at, values + load(result, at, _VECTOR) if adds else values)


@helper
def _lowest(line: Line) -> float:
    """Return the offset from a vector's first place whose floor is the first diagonal."""
    return min((LANES - 1) * (line[1] - 1), 0.0) - line[2] + 1


@helper
def _few_diagonals(
    source: Column,
    result: Column,
    span: tuple[int, int],
    line: Line,
    adds: bool,
    moves: Array,
    diagonals: Width,
) -> None:
    """Resample with so few diagonals that they stay within the zeros beside a column.

    Fixed-point integers follow the first diagonal, and `moves` updates the distances to it.
    """
    (flat, origin), (start, step, width) = source, line
    place = start + span[0] * step
    fixed, stride = int((place + _lowest(line) + GAP) * 2**_BITS), int(LANES * step * 2**_BITS)
    first, whole = fixed >> _BITS, stride >> _BITS
    moves[0], moves[1] = LANES * step - whole, LANES * step - whole - 1
    distance = ramp(flat, _VECTOR) * (step - 1) + (place - first + GAP)
    reach, scale = zeros(flat, _VECTOR) + width, zeros(flat, _VECTOR) + 1 / width
    for j in range(result[1] + span[0], result[1] + span[1], LANES):
        total = _tap(flat, origin - GAP + first, distance, reach)
        for k in range(1, len(diagonals)):
            total += _tap(flat, origin - GAP + first + k, distance - k, reach)
        _put(result[0], j, total * scale, adds)
        fixed += stride
        distance += moves[np.uint64((fixed >> _BITS) - first - whole)]
        first = fixed >> _BITS


@helper
def _any_diagonals(
    source: Column,
    size: int,
    result: Column,
    span: tuple[int, int],
    line: Line,
    adds: bool,
    diagonals: int,
) -> None:
    (flat, origin), (start, step, width) = source, line
    lanes, reach = ramp(flat, _VECTOR) * (step - 1), zeros(flat, _VECTOR) + width
    for j in range(span[0], span[1], LANES):
        place = start + j * step
        first = max(int(place + _lowest(line) + LANES) - LANES, 1 - LANES)
        distance, total = lanes + (place - first), zeros(flat, _VECTOR)
        for k in range(origin + first, origin + min(first + diagonals, size)):
            total += _tap(flat, k, distance, reach)
            distance -= 1
        _put(result[0], result[1] + j, total * (1 / width), adds)


@helper
def resample(
    source: Column,
    size: int,
    result: Column,
    span: tuple[int, int],
    line: Line,
    adds: bool,
    moves: Array,
) -> None:
    """Resample into the vectors of j in `span`, each of which lies near the `size` samples."""
    diagonals = (LANES - 1) * abs(line[1] - 1) + 2 * line[2]
    if diagonals <= len(_THREE):
        _few_diagonals(source, result, span, line, adds, moves, _THREE)
    elif diagonals <= len(_FOUR):
        _few_diagonals(source, result, span, line, adds, moves, _FOUR)
    elif diagonals <= len(_SIX):
        _few_diagonals(source, result, span, line, adds, moves, _SIX)
    else:
        _any_diagonals(source, size, result, span, line, adds, int(diagonals) + 1)
