"""Conjugate gradients on one 2D array at a time, so that each solve stays in the cache.

It minimises sum w (S x - y)^2 + sum right (x - its right neighbour)^2 + sum down (x - the one
below)^2 - 2 b x, where S is the identity or a `Blur`. Each vector is a row of one scratch array.
That holds every level of the multigrid hierarchy, flat, between spare rows that close the wrap.
"""

import math

import numpy as np

from torchct.kernels.compiler import kernel, subroutine, summation, viewer
from torchct.kernels.tables import Array, Blur

WEIGHT, RIGHT, DOWN, INVERSE, RESIDUAL, SCALED, PRODUCT, X, DIRECTION = range(9)
GAIN, JOINED_RIGHT, JOINED_DOWN, GAINED, BLURRED = range(9, 14)
_DAMPING = 0.8  # of the Jacobi steps that smooth each level
_RUN = 2048  # products that are summed in the data's own precision

Level = Array  # (start in the scratch array, rows, columns)


def new_scratch(
    shape: tuple[int, int], dtype: np.dtype, multigrid: bool, blurred: bool
) -> tuple[Array, Array]:
    levels: list[tuple[int, int, int]] = []
    (rows, columns), end = shape, 0
    while not levels or (multigrid and levels[-1][1:] != (1, 1)):
        levels.append((end + columns + 1, rows, columns))
        end += (rows + 2) * columns + 2
        rows, columns = (rows + 1) // 2, (columns + 1) // 2
    return np.zeros((BLURRED + 1 if blurred else GAIN, end), dtype), np.array(levels)


@viewer
def _at(scratch: Array, vector: int, level: Level, shift: int = 0) -> Array:
    start = level[0] + shift
    return scratch[vector, start : start + level[1] * level[2]]


@subroutine
def _copy(target: Array, source: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@subroutine
def _close_wrap(scratch: Array, vector: int, level: Level) -> None:
    values, columns = _at(scratch, vector, level), level[2]
    _copy(_at(scratch, vector, level, -columns), values[len(values) - columns :])
    _copy(scratch[vector, level[0] + len(values) :], values[:columns])


@summation
def _dot_run(a: Array, b: Array) -> float:
    product = a.dtype.type(0)
    for i in range(len(a)):
        product += a[i] * b[i]
    return product


@subroutine
def _dot(a: Array, b: Array) -> float:
    product = 0.0
    for first in range(0, len(a), _RUN):
        product += _dot_run(a[first : first + _RUN], b[first : first + _RUN])
    return product


@subroutine
def _stencil(scratch: Array, level: Level, source: int, own: Array, factor: Array) -> None:
    """PRODUCT = factor * own + the penalty's Hessian times `source`."""
    _close_wrap(scratch, source, level)
    columns, x, out = level[2], _at(scratch, source, level), _at(scratch, PRODUCT, level)
    west, east = _at(scratch, source, level, -1), _at(scratch, source, level, 1)
    north, south = _at(scratch, source, level, -columns), _at(scratch, source, level, columns)
    left, right = _at(scratch, RIGHT, level, -1), _at(scratch, RIGHT, level)
    up, down = _at(scratch, DOWN, level, -columns), _at(scratch, DOWN, level)
    for i in range(len(out)):
        along = left[i] * (x[i] - west[i]) + right[i] * (x[i] - east[i])
        out[i] = (
            factor[i] * own[i] + along + up[i] * (x[i] - north[i]) + down[i] * (x[i] - south[i])
        )


@subroutine
def _leak(scratch: Array, level: Level, source: int, target: int, taps: Array) -> None:
    n, out = level[2], _at(scratch, target, level)
    left, right = _at(scratch, JOINED_RIGHT, level, -1), _at(scratch, JOINED_RIGHT, level)
    up, down = _at(scratch, JOINED_DOWN, level, -n), _at(scratch, JOINED_DOWN, level)
    above, beside = scratch[source, level[0] - n - 1 :], scratch[source, level[0] - 1 :]
    below = scratch[source, level[0] + n - 1 :]
    (nw, north, ne), (west, own, east), (sw, south, se) = (
        (taps[0, 0], taps[0, 1], taps[0, 2]),
        (taps[1, 0], taps[1, 1], taps[1, 2]),
        (taps[2, 0], taps[2, 1], taps[2, 2]),
    )
    for i in range(len(out)):
        top = nw * left[i] * above[i] + north * above[i + 1] + ne * right[i] * above[i + 2]
        middle = west * left[i] * beside[i] + own * beside[i + 1] + east * right[i] * beside[i + 2]
        bottom = sw * left[i] * below[i] + south * below[i + 1] + se * right[i] * below[i + 2]
        out[i] = up[i] * top + middle + down[i] * bottom


@subroutine
def _multiply(out: Array, a: Array, b: Array) -> None:
    for i in range(len(out)):
        out[i] = a[i] * b[i]


@viewer
def _measure(scratch: Array, level: Level, source: int, blur: Blur | None) -> Array:
    """Return S times `source`."""
    if blur is None:
        return _at(scratch, source, level)
    _multiply(_at(scratch, GAINED, level), _at(scratch, GAIN, level), _at(scratch, source, level))
    _leak(scratch, level, GAINED, BLURRED, blur.taps[0])
    return _at(scratch, BLURRED, level)


@subroutine
def _pull_back(
    scratch: Array, level: Level, source: int, measured: Array, blur: Blur | None
) -> None:
    """PRODUCT = S' W measured + the penalty's Hessian times `source`."""
    if blur is None:
        _stencil(scratch, level, source, measured, _at(scratch, WEIGHT, level))
    else:
        _multiply(_at(scratch, GAINED, level), _at(scratch, WEIGHT, level), measured)
        _leak(scratch, level, GAINED, BLURRED, blur.taps[1])
        _stencil(scratch, level, source, _at(scratch, BLURRED, level), _at(scratch, GAIN, level))


@subroutine
def _invert_diagonal(scratch: Array, level: Level, own: Array, factor: float) -> None:
    _close_wrap(scratch, DOWN, level)
    left, right = _at(scratch, RIGHT, level, -1), _at(scratch, RIGHT, level)
    up, down = _at(scratch, DOWN, level, -level[2]), _at(scratch, DOWN, level)
    inverse, factor = _at(scratch, INVERSE, level), scratch.dtype.type(factor)
    for i in range(len(inverse)):
        diagonal = abs(own[i]) + left[i] + right[i] + up[i] + down[i]
        inverse[i] = factor / diagonal if diagonal > 0 else diagonal


@viewer
def _row(scratch: Array, vector: int, level: Level, row: int) -> Array:
    return _at(scratch, vector, level)[row * level[2] : (row + 1) * level[2]]


@subroutine
def _restrict(scratch: Array, fine: Level, coarse: Level, source: int, target: int) -> None:
    """Sum over blocks of 2 x 2."""
    out = _at(scratch, target, coarse)
    for i in range(len(out)):
        out[i] = 0
    for row in range(fine[1]):
        values, sums = _row(scratch, source, fine, row), _row(scratch, target, coarse, row // 2)
        for i in range(len(values) // 2):
            sums[i] += values[2 * i] + values[2 * i + 1]
        if len(values) % 2:
            sums[-1] += values[-1]


@subroutine
def _coarsen(scratch: Array, fine: Level, coarse: Level) -> None:
    """Build the coarse level. Blocks couple by half their links' sum, to keep the equation."""
    _restrict(scratch, fine, coarse, WEIGHT, WEIGHT)
    for row in range(coarse[1]):
        second = min(2 * row + 1, fine[1] - 1)
        upper, lower = _row(scratch, RIGHT, fine, 2 * row), _row(scratch, RIGHT, fine, second)
        below = _row(scratch, DOWN, fine, second)
        right, down = _row(scratch, RIGHT, coarse, row), _row(scratch, DOWN, coarse, row)
        for i in range(coarse[2]):
            last = min(2 * i + 1, fine[2] - 1)
            right[i] = 0.5 * (upper[last] + lower[last])
            down[i] = 0.5 * (below[2 * i] + below[last]) if coarse[1] > 1 else 0.0


@viewer
def _smoothing_error(scratch: Array, level: Level) -> Array:
    """PRODUCT = RESIDUAL - H SCALED."""
    _stencil(scratch, level, SCALED, _at(scratch, SCALED, level), _at(scratch, WEIGHT, level))
    error, residual = _at(scratch, PRODUCT, level), _at(scratch, RESIDUAL, level)
    for i in range(len(error)):
        error[i] = residual[i] - error[i]
    return error


@subroutine
def _precondition(scratch: Array, levels: Array) -> None:
    """SCALED = one V-cycle on RESIDUAL. With a single level that is Jacobi's."""
    for n in range(len(levels)):
        level = levels[n]
        scaled, inverse = _at(scratch, SCALED, level), _at(scratch, INVERSE, level)
        _multiply(scaled, inverse, _at(scratch, RESIDUAL, level))
        if n + 1 < len(levels):
            _smoothing_error(scratch, level)
            _restrict(scratch, level, levels[n + 1], PRODUCT, RESIDUAL)
    for n in range(len(levels) - 2, -1, -1):
        level = levels[n]
        for row in range(level[1]):
            fine, coarse = (
                _row(scratch, SCALED, level, row),
                _row(scratch, SCALED, levels[n + 1], row // 2),
            )
            for i in range(len(fine) // 2):
                fine[2 * i] += coarse[i]
                fine[2 * i + 1] += coarse[i]
            if len(fine) % 2:
                fine[-1] += coarse[-1]
        scaled, inverse = _at(scratch, SCALED, level), _at(scratch, INVERSE, level)
        error = _smoothing_error(scratch, level)
        for i in range(len(scaled)):
            scaled[i] += inverse[i] * error[i]


@subroutine
def _prepare(scratch: Array, levels: Array, blur: Blur | None, preconditioned: bool) -> None:
    top = levels[0]
    own = _at(scratch, WEIGHT, top)
    if blur is not None:
        _leak(scratch, top, WEIGHT, BLURRED, blur.taps[2])
        own, gain = _at(scratch, BLURRED, top), _at(scratch, GAIN, top)
        for i in range(len(own)):
            own[i] *= gain[i] * gain[i]
    _invert_diagonal(scratch, top, own, _DAMPING)
    for n in range(1, len(levels)):
        _coarsen(scratch, levels[n - 1], levels[n])
        _invert_diagonal(scratch, levels[n], _at(scratch, WEIGHT, levels[n]), _DAMPING)
    if not preconditioned:
        inverse = _at(scratch, INVERSE, top)
        for i in range(len(inverse)):
            inverse[i] = 1


@subroutine
def _begin(
    scratch: Array, top: Level, y: Array, b: Array, blur: Blur | None
) -> tuple[float, float]:
    """RESIDUAL = S' W y + b - H X. Returns the cost at X, and the norm of S' W y + b."""
    x, product = _at(scratch, X, top), _at(scratch, PRODUCT, top)
    error, residual = _at(scratch, SCALED, top), _at(scratch, RESIDUAL, top)
    zero = _at(scratch, DIRECTION, top)
    for i in range(len(x)):
        zero[i] = 0
    _pull_back(scratch, top, DIRECTION, y, blur)
    for i in range(len(x)):
        product[i] += b[i]
    scale = math.sqrt(_dot(product, product))

    measured = _measure(scratch, top, X, blur)
    for i in range(len(x)):
        error[i] = measured[i] - y[i]
    _pull_back(scratch, top, X, error, blur)
    weight, east, south = (
        _at(scratch, WEIGHT, top),
        _at(scratch, X, top, 1),
        _at(scratch, X, top, top[2]),
    )
    right, down = _at(scratch, RIGHT, top), _at(scratch, DOWN, top)
    for i in range(len(x)):
        residual[i] = b[i] - product[i]
    for i in range(len(x)):
        along, across = x[i] - east[i], x[i] - south[i]
        product[i] = (
            right[i] * along * along + down[i] * across * across + weight[i] * error[i] * error[i]
        )
    for i in range(len(x)):
        error[i] = 1
    return _dot(product, error) - 2 * _dot(b, x), scale


@kernel
def solve(
    item: tuple[Array, ...],
    solution: Array,
    blur: Blur | None,
    preconditioned: bool,
    tol: float,
    costs: Array,
    scratch: Array,
    levels: Array,
) -> tuple[int, float]:
    """Solve for item = (w, right, down, start, y, b). Returns the iterations and the residual."""
    top = levels[0]
    for k, vector in enumerate((WEIGHT, RIGHT, DOWN, X)):
        _copy(_at(scratch, vector, top), item[k])
    if blur is not None:
        _copy(_at(scratch, GAIN, top), blur.gain)
        _copy(_at(scratch, JOINED_RIGHT, top), blur.joined_right)
        _copy(_at(scratch, JOINED_DOWN, top), blur.joined_down)
    _prepare(scratch, levels, blur, preconditioned)
    costs[0], scale = _begin(scratch, top, item[4], item[5], blur)

    x, direction = _at(scratch, X, top), _at(scratch, DIRECTION, top)
    residual, scaled = _at(scratch, RESIDUAL, top), _at(scratch, SCALED, top)
    product, norm = _at(scratch, PRODUCT, top), math.sqrt(_dot(residual, residual))
    scale, done, progress = scale or norm, 0, math.inf
    while done + 1 < len(costs) and norm > tol * scale:
        _precondition(scratch, levels)
        previous, progress = progress, _dot(residual, scaled)
        memory = scratch.dtype.type(progress / previous)
        for i in range(len(x)):
            direction[i] = scaled[i] + memory * direction[i]
        _pull_back(scratch, top, DIRECTION, _measure(scratch, top, DIRECTION, blur), blur)
        curvature = _dot(direction, product)
        if progress == 0 or curvature == 0:
            break
        step = scratch.dtype.type(progress / curvature)
        for i in range(len(x)):
            x[i] += step * direction[i]
            residual[i] -= step * product[i]
        norm, done = math.sqrt(_dot(residual, residual)), done + 1
        costs[done] = costs[done - 1] - step * progress
    _copy(solution, x)
    return done, norm / scale if norm else 0.0
