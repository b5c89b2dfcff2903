"""Error diffusion through a softplus, and its gradient. Values are in units of its width."""

import math

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.tables import Array

# Floyd and Steinberg's shares go ahead, and in the next row ahead, straight on and behind.
_SHARES = 7.0, 1.0, 5.0, 3.0
_LEAST = 1e-6  # added to a softplus, which alone would underflow to 0
_LINEAR = 36.0  # above this a softplus is its argument, in float64


@helper
def _shares(values: Array, row: int, place: int) -> tuple[float, float, float, float]:
    """Return the four neighbours' shares of the error. At edges, those that exist take it all."""
    ahead, below, behind = place + 1 < values.shape[1], row + 1 < len(values), place > 0
    a, b = _SHARES[0] * ahead, _SHARES[1] * (ahead and below)
    c, d = _SHARES[2] * below, _SHARES[3] * (behind and below)
    scale = 1 / max(a + b + c + d, 1)
    return a * scale, b * scale, c * scale, d * scale


@helper
def _along(values: Array, row: int, way: int, place: int) -> tuple[int, int]:
    """Return the index of a place in a row that runs either way, clamped to the array."""
    place = min(max(place, 0), values.shape[1] - 1)
    return min(row, len(values) - 1), place if way > 0 else values.shape[1] - 1 - place


@kernel
def diffuse(values: Array, slopes: Array, serpentine: bool) -> None:
    """Diffuse in place. `slopes`, which start at 1, receive the softplus's derivatives."""
    for row in range(len(values)):
        way = -1 if serpentine and row % 2 else 1
        for place in range(values.shape[1]):
            here = _along(values, row, way, place)
            value = values[here]
            if value < _LINEAR:
                small = math.exp(-abs(value))
                slope = (1 if value > 0 else small) / (1 + small)
                values[here] = max(value, 0) + math.log1p(small) + _LEAST * (1 - slope)
                slopes[here] = slope * (1 - _LEAST * (1 - slope))
                error, (a, b, c, d) = values[here] - value, _shares(values, row, place)
                values[_along(values, row, way, place + 1)] -= a * error
                values[_along(values, row + 1, way, place + 1)] -= b * error
                values[_along(values, row + 1, way, place)] -= c * error
                values[_along(values, row + 1, way, place - 1)] -= d * error


@kernel
def diffuse_backward(gradient: Array, slopes: Array, serpentine: bool) -> None:
    """Turn the gradient of the result into that of the input, in place."""
    for row in range(len(gradient) - 1, -1, -1):
        way = -1 if serpentine and row % 2 else 1
        for place in range(gradient.shape[1] - 1, -1, -1):
            here = _along(gradient, row, way, place)
            if slopes[here] < 1:
                a, b, c, d = _shares(gradient, row, place)
                passed_on = (
                    a * gradient[_along(gradient, row, way, place + 1)]
                    + b * gradient[_along(gradient, row + 1, way, place + 1)]
                    + c * gradient[_along(gradient, row + 1, way, place)]
                    + d * gradient[_along(gradient, row + 1, way, place - 1)]
                )
                gradient[here] = slopes[here] * gradient[here] + (1 - slopes[here]) * passed_on
