"""Medians, weighted sums and minima over windows of a flat array.

A window's samples lie `step` apart, so one loop serves both axes of a sinogram.
"""

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.tables import Array
from torchct.kernels.vectors import load, maximum, minimum, store, width_of, zeros

STRIP = 32  # windows at once
_STRIP = width_of(STRIP)


@helper
def _copy(source: Array, at: int, result: Array, to: int, count: int) -> None:
    if count >= STRIP:
        store(result, to, load(source, at, _STRIP))
    else:
        for n in range(count):
            result[to + n] = source[at + n]


@kernel
def medians(flat: Array, step: int, network: Array, scratch: Array, result: Array) -> None:
    """Find each window's median by a sorting network, which has no branches and so fills vectors.

    `scratch` holds a strip for each sample of a window.
    """
    count = len(scratch) // STRIP
    for first in range(0, len(result), STRIP):
        left = len(result) - first
        for k in range(count):
            _copy(flat, first + k * step, scratch, k * STRIP, left)
        for n in range(len(network)):
            low, high = network[n, 0] * STRIP, network[n, 1] * STRIP
            a, b = load(scratch, low, _STRIP), load(scratch, high, _STRIP)
            store(scratch, low, minimum(a, b))
            store(scratch, high, maximum(a, b))
        a = load(scratch, (count - 1) // 2 * STRIP, _STRIP)
        store(scratch, 0, (a + load(scratch, count // 2 * STRIP, _STRIP)) * 0.5)
        _copy(scratch, 0, result, first, left)


@kernel
def weighted_sums(flat: Array, step: int, taps: Array, result: Array) -> None:
    whole = len(result) // STRIP * STRIP
    for first in range(0, whole, STRIP):
        sums = zeros(flat, _STRIP)
        for k in range(len(taps)):
            sums += load(flat, first + k * step, _STRIP) * taps[k]
        store(result, first, sums)
    for n in range(whole, len(result)):
        result[n] = 0
        for k in range(len(taps)):
            result[n] += flat[n + k * step] * taps[k]


@kernel
def minima(rows: Array, width: int) -> None:
    """Replace each sample by the least of the `width` that start at it, by doubling the window."""
    count, length = rows.shape
    for row in range(count):
        covered = 1
        while covered < width:
            shift = min(covered, width - covered)
            covered += shift
            end = length - covered + 1
            whole = end // STRIP * STRIP
            for at in range(row * length, row * length + whole, STRIP):
                store(rows, at, minimum(load(rows, at, _STRIP), load(rows, at + shift, _STRIP)))
            for n in range(whole, end):
                rows[row, n] = min(rows[row, n], rows[row, n + shift])
