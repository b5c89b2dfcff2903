"""Coordinate descent: the move of one variable, and sweeps where the operator is the identity."""

import math

from torchct.kernels.compiler import helper, kernel, subroutine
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
    """The Illinois method, for pairs that cost |t|^p. It stays on the near side of the minimum."""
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
    value, weight, growth = x[row, column], field.weights[row, column], field.growth[row, column]
    error = value - field.targets[row, column]
    slope += weight * error * (1 - 0.5 * growth * error) + (0.5 * growth if weight else 0.0)
    stiffness += weight * (1 - growth * error)
    bend = -0.5 * growth * weight

    if field.power == 2:
        for n in range(len(field.shifts)):
            beside = column + field.shifts[n, 0]
            if 0 <= beside < x.shape[1]:
                coupling = field.couplings[field.links[row, n, 1], column + field.shifts[n, 1]]
                slope += coupling * (value - x[field.links[row, n, 0], beside])
                stiffness += coupling
        # The root of slope + stiffness t + bend t^2 at which it rises; failing one, its vertex.
        discriminant = stiffness * stiffness - 4 * bend * slope
        if stiffness > 0 and discriminant >= 0:
            step = -2 * slope / (stiffness + math.sqrt(discriminant))
        else:
            step = -0.5 * stiffness / bend if bend else 0.0
        step *= field.relaxation
    else:
        step = _searched_step(x, field, row, column, slope, stiffness) * min(field.relaxation, 1)

    x[row, column] = max(value + step, field.least)
    step = x[row, column] - value
    return step, step * stiffness / field.relaxation


@kernel
def sweep_rows(x: Array, field: Field, rows: Array, squares: Array, first: int, last: int) -> None:
    """Sweep rows that do not neighbour each other; note the squared slopes removed in each."""
    for row in rows[first:last]:
        removed = 0.0
        for parity in range(2):  # so that a move need not wait for the one before
            for column in range(parity, x.shape[1], 2):
                removed += move(x, field, row, column, 0.0, 0.0)[1] ** 2
        squares[row] = removed
