"""Gaussian elimination with partial pivoting on tridiagonal systems, in float64."""

from torchct.kernels.compiler import kernel
from torchct.kernels.tables import Array


@kernel
def solve(
    lower: Array,
    diagonal: Array,
    upper: Array,
    rhs: Array,
    x: Array,
    rows: Array,
    first: int,
    last: int,
) -> bool:
    """Solve systems first to last into `x`; False if one is singular. `rows` is (n, 3) scratch."""
    n = x.shape[1]
    regular = True
    for system in range(first, last):
        # The row under elimination: its pivot, the entry to the right, and its right-hand side.
        pivot, value = 0.0 + diagonal[system, 0], 0.0 + rhs[system, 0]
        right = 0.0 + upper[system, 0] if n > 1 else 0.0
        for i in range(n - 1):
            below, middle, next_value = (
                lower[system, i],
                diagonal[system, i + 1],
                rhs[system, i + 1],
            )
            beyond = upper[system, i + 1] if i < n - 2 else 0.0
            if abs(pivot) >= abs(below):
                regular &= pivot != 0
                ratio, solved = right / pivot, value / pivot
                rows[i, 0], rows[i, 1], rows[i, 2] = ratio, 0.0, solved
                pivot, right, value = middle - below * ratio, beyond, next_value - below * solved
            else:
                ratio, second, solved = middle / below, beyond / below, next_value / below
                rows[i, 0], rows[i, 1], rows[i, 2] = ratio, second, solved
                pivot, right, value = right - pivot * ratio, -pivot * second, value - pivot * solved
        regular &= pivot != 0

        nearer, farther = value / pivot, 0.0
        x[system, n - 1] = nearer
        for i in range(n - 2, -1, -1):
            nearer, farther = (rows[i, 2] - rows[i, 1] * farther) - rows[i, 0] * nearer, nearer
            x[system, i] = nearer
    return regular
