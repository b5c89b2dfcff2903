"""Transposition between planes (height, count) and their columns, as in `Columnar`."""

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.tables import GAP, LANES, Array
from torchct.kernels.vectors import Vector, head, interleave, join, load, store, tail, width_of

_ONE, _TWO, _FOUR = (width_of(rows * LANES) for rows in (1, 2, 4))
STRIP = 128  # columns at once


@helper
def _load_four(source: Array, at: int, step: int) -> Vector:
    return join(
        join(load(source, at, _ONE), load(source, at + step, _ONE)),
        join(load(source, at + 2 * step, _ONE), load(source, at + 3 * step, _ONE)),
    )


@helper
def _store_four(result: Array, at: int, step: int, rows: Vector) -> None:
    for pair in head(rows, _TWO), tail(rows, _TWO):
        store(result, at, head(pair, _ONE))
        store(result, at + step, tail(pair, _ONE))
        at += 2 * step


@helper
def _block(source: Array, at: int, step: int, result: Array, to: int, stride: int) -> None:
    """Transpose a block of 8 x 8 by three perfect shuffles."""
    block = interleave(_load_four(source, at, step), _load_four(source, at + 4 * step, step))
    block = interleave(head(block, _FOUR), tail(block, _FOUR))
    block = interleave(head(block, _FOUR), tail(block, _FOUR))
    _store_four(result, to, stride, head(block, _FOUR))
    _store_four(result, to + 4 * stride, stride, tail(block, _FOUR))


@kernel
def transpose(planes: Array, flat: Array, step: int, packs: bool, first: int, last: int) -> None:
    """Copy strips first to last of the columns into `flat` if it `packs`, or else out of it."""
    height, count = planes.shape
    for strip in range(first * STRIP, min(last * STRIP, count), STRIP):
        for z in range(0, height, LANES):
            for n in range(strip, min(strip + STRIP, count), LANES):
                if z + LANES > height or n + LANES > count:
                    for k in range(z, min(z + LANES, height)):
                        for m in range(n, min(n + LANES, count)):
                            if packs:
                                flat[m * step + GAP + k] = planes[k, m]
                            else:
                                planes[k, m] = flat[m * step + GAP + k]
                elif packs:
                    _block(planes, z * count + n, count, flat, n * step + GAP + z, step)
                else:
                    _block(flat, n * step + GAP + z, step, planes, z * count + n, count)
