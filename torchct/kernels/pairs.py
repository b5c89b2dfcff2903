"""Sums over the pairs of a roughness penalty, which store no differences."""

import numpy as np

from torchct.kernels.compiler import helper, kernel, summation, viewer
from torchct.kernels.tables import COST, HUBER, HYPERBOLA, SLOPE, Array, Pairs


@helper
def _stiffness(potential: int, ratio: float, one: float) -> float:
    """Return psi'(t) / 2 t, at t = ratio * delta."""
    if potential == HYPERBOLA:
        return one / np.sqrt(one + ratio * ratio)
    return one / max(one, abs(ratio)) if potential == HUBER else one


@helper
def _cost_over_parabola(potential: int, stiffness: float, one: float) -> float:
    """Return psi(t) / 2, divided by t^2 times the stiffness."""
    return one / (one + stiffness) if potential == HYPERBOLA else one - stiffness / (one + one)


@viewer
def _ends(array: Array, row: int, other: int, shift: int) -> tuple[Array, Array]:
    """Return the samples of `row` that have a partner in `other`, and those partners."""
    first, last = max(0, -shift), max(0, array.shape[1] - max(0, shift))
    return array[row, first:last], array[other, first + shift : last + shift]


@kernel
def pair_sums(pairs: Pairs, x: Array, sums: Array, kind: int, first: int, last: int) -> None:
    """Add to `sums` each sample's slope, stiffness or half of its pairs' cost, in some rows."""
    one = x.dtype.type(1)
    for row in range(first, last):
        for k in range(len(pairs.shifts)):
            other = pairs.partners[row, k]
            if other < 0:
                continue
            shift, half, sharpness = pairs.shifts[k], pairs.halves[k], pairs.sharpness
            here, there = _ends(x, row, other, shift)
            beta, far_beta = _ends(pairs.beta, pairs.beta_rows[row], pairs.beta_rows[other], shift)
            total = _ends(sums, row, row, shift)[0]
            for j in range(len(here)):
                t = here[j] - there[j]
                stiffness = _stiffness(pairs.potential, t * sharpness, one)
                factor = t if kind == SLOPE else one
                if kind == COST:
                    factor = t * t * _cost_over_parabola(pairs.potential, stiffness, one)
                total[j] += half * (beta[j] + far_beta[j]) * stiffness * factor


@summation
def _on_line(
    pairs: Pairs,
    x: tuple[Array, Array],
    d: tuple[Array, Array],
    beta: tuple[Array, Array],
    step: float,
) -> tuple[float, float]:
    slope = stiffness = x[0].dtype.type(0)
    one, potential, sharpness = x[0].dtype.type(1), pairs.potential, pairs.sharpness
    for j in range(len(x[0])):
        v = d[0][j] - d[1][j]
        t = x[0][j] - x[1][j] + step * v
        hv = (beta[0][j] + beta[1][j]) * _stiffness(potential, t * sharpness, one) * v
        slope += hv * t
        stiffness += hv * v
    return slope, stiffness


@kernel
def pair_parabolas(
    pairs: Pairs, x: Array, direction: Array, steps: Array, sums: Array, first: int, last: int
) -> None:
    """sums[:, row] += the slope and stiffness along `direction`, at x + steps[row] * direction."""
    for row in range(first, last):
        for k in range(len(pairs.shifts) // 2):
            other = pairs.partners[row, k]
            if other < 0:
                continue
            shift = pairs.shifts[k]
            beta = _ends(pairs.beta, pairs.beta_rows[row], pairs.beta_rows[other], shift)
            ends = _ends(x, row, other, shift), _ends(direction, row, other, shift)
            slope, stiffness = _on_line(pairs, ends[0], ends[1], beta, steps[row])
            sums[0, row] += pairs.halves[k] * slope
            sums[1, row] += pairs.halves[k] * stiffness
