"""Coordinate descent: the move of one variable, and sweeps where the operator is the identity."""

import math

from torchct.kernels.compiler import helper, kernel, subroutine, summation
from torchct.kernels.tables import Array, Field

# The search along a variable ends when it knows the step to this fraction.
_STEP_PRECISION = 0.02
_MOST_TRIALS = 80


@subroutine
def _slope_at(x: Array, field: Field, row: int, column: int, step: float) -> float:
    slope, value = 0.0, x[row, column] + step
    for n in range(len(field.shifts)):
        beside = column + field.shifts[n, 0]
        if 0 <= beside < x.shape[1]:
            t = value - x[field.links[row, n, 0], beside]
            coupling = field.couplings[field.links[row, n, 1], column + field.shifts[n, 1]]
            if t != 0:
                slope += coupling * math.copysign(abs(t) ** (field.power - 1), t)
    return 0.5 * field.power * slope


@subroutine
def _searched_step(
    x: Array, field: Field, row: int, column: int, slope: float, stiffness: float
) -> float:
    """Find the step for pairs that cost |t|^p by the Illinois method, never past the minimum."""
    near, near_slope = 0.0, slope + _slope_at(x, field, row, column, 0.0)
    if near_slope == 0 or (near_slope > 0 and x[row, column] <= field.least):
        return 0.0
    # The minimum lies among the neighbours and the data's own choice.
    way, reach = -math.copysign(1.0, near_slope), 0.0
    for n in range(len(field.shifts)):
        beside = column + field.shifts[n, 0]
        if 0 <= beside < x.shape[1]:
            reach = max(reach, way * (x[field.links[row, n, 0], beside] - x[row, column]))
    far = way * (max(reach, -way * slope / stiffness) if stiffness > 0 else reach)
    far_slope = slope + stiffness * far + _slope_at(x, field, row, column, far)
    if way * far_slope <= 0:
        return far
    moved_near = False
    for trials in range(_MOST_TRIALS):
        if abs(far - near) <= _STEP_PRECISION * abs(near):
            break
        trial = near + (far - near) * near_slope / (near_slope - far_slope)
        found = slope + stiffness * trial + _slope_at(x, field, row, column, trial)
        if found == 0:
            return trial
        if way * found < 0:
            far_slope *= 0.5 if moved_near else 1.0
            near, near_slope, moved_near = trial, found, True
        else:
            near_slope *= 0.5 if trials and not moved_near else 1.0
            far, far_slope, moved_near = trial, found, False
    return near


@helper
def move(
    x: Array, field: Field, row: int, column: int, slope: float, stiffness: float
) -> tuple[float, float]:
    """Minimise over x[row, column], given the projector's slope and stiffness there.

    Returns the step, and the slope that it removed.
    """
    value, weight = x[row, column], field.weights[row, column]
    slope, stiffness = slope + weight * (value - field.targets[row, column]), stiffness + weight
    if field.power == 2:
        for n in range(len(field.shifts)):
            beside = column + field.shifts[n, 0]
            if 0 <= beside < x.shape[1]:
                coupling = field.couplings[field.links[row, n, 1], column + field.shifts[n, 1]]
                slope += coupling * (value - x[field.links[row, n, 0], beside])
                stiffness += coupling
        step = -field.relaxation * slope / stiffness if stiffness > 0 else 0.0
    else:
        step = _searched_step(x, field, row, column, slope, stiffness) * min(field.relaxation, 1)
    x[row, column] = max(value + step, field.least)
    step = x[row, column] - value
    return step, step * stiffness / field.relaxation


@kernel
def search_rows(x: Array, field: Field, rows: Array, squares: Array, first: int, last: int) -> None:
    """Sweep rows that do not neighbour each other; note the squared slopes removed in each."""
    for row in rows[first:last]:
        for column in range(x.shape[1]):
            squares[row] += move(x, field, row, column, 0.0, 0.0)[1] ** 2


@subroutine
def _add_neighbours(x: Array, field: Field, row: int, slope: Array, stiffness: Array) -> None:
    for n in range(len(field.shifts)):
        shift, coupling_shift = field.shifts[n, 0], field.shifts[n, 1]
        first, last = max(0, -shift), max(0, x.shape[1] - max(0, shift))
        own, other = x[row, first:last], x[field.links[row, n, 0], first + shift :]
        couplings = field.couplings[field.links[row, n, 1], first + coupling_shift :]
        slopes, stiffnesses = slope[first:], stiffness[first:]
        for i in range(len(own)):
            slopes[i] += couplings[i] * (own[i] - other[i])
            stiffnesses[i] += couplings[i]


@summation
def _move_some(
    x: Array, field: Field, slope: Array, stiffness: Array, bend: Array, chosen: Array
) -> float:
    """Go to where slope + stiffness t + bend t^2 rises through 0; failing that, to its vertex."""
    number = x.dtype.type
    zero, two, least, relaxation = (
        number(0),
        number(2),
        number(field.least),
        number(field.relaxation),
    )
    removed = zero
    for i in range(len(x)):
        discriminant = stiffness[i] * stiffness[i] - two * two * bend[i] * slope[i]
        crosses = (stiffness[i] > zero) & (discriminant >= zero)
        root = math.sqrt(max(discriminant, zero))
        above = two * slope[i] if crosses else stiffness[i]
        below = stiffness[i] + root if crosses else two * bend[i]
        moved = max(x[i] - relaxation * above / below, least)
        moved = moved if (below != zero) & (chosen[i] != zero) else x[i]
        change = (moved - x[i]) * stiffness[i]
        x[i], removed = moved, removed + change * change
    return removed / field.relaxation**2


@kernel
def sweep_rows(
    x: Array,
    field: Field,
    rows: Array,
    squares: Array,
    colours: Array,
    scratch: Array,
    first: int,
    last: int,
) -> None:
    """Sweep as `search_rows` does, for pairs that cost t^2, moving a colour's columns at once."""
    slope, stiffness, bend = scratch[0], scratch[1], scratch[2]
    one, half = x.dtype.type(1), x.dtype.type(0.5)
    for row in rows[first:last]:
        values, weights, targets = x[row], field.weights[row], field.targets[row]
        growths = field.growth[row % len(field.growth)]
        for colour in range(len(colours)):
            for i in range(len(values)):
                error, half_growth = values[i] - targets[i], half * growths[i]
                offset = half_growth if weights[i] != 0 else weights[i]
                slope[i] = weights[i] * error * (one - half_growth * error) + offset
                stiffness[i] = weights[i] * (one - growths[i] * error)
            for i in range(len(values)):
                bend[i] = -half * growths[i] * weights[i]
            _add_neighbours(x, field, row, slope, stiffness)
            squares[row] += _move_some(values, field, slope, stiffness, bend, colours[colour])
