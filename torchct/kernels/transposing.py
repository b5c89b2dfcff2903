"""Transposition between planes (height, rows, columns) and a `Columnar`."""

from torchct.kernels.compiler import helper, kernel
from torchct.kernels.tables import LINE, Array, Columnar
from torchct.kernels.vectors import Vector, head, interleave, join, load, store, tail, width_of

SIDE = 8
_ONE, _TWO, _FOUR = (width_of(rows * SIDE) for rows in (1, 2, 4))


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
def transpose_block(source: Array, at: int, step: int, result: Array, to: int, stride: int) -> None:
    """Transpose a block of 8 x 8 by three perfect shuffles."""
    block = interleave(_load_four(source, at, step), _load_four(source, at + 4 * step, step))
    block = interleave(head(block, _FOUR), tail(block, _FOUR))
    block = interleave(head(block, _FOUR), tail(block, _FOUR))
    _store_four(result, to, stride, head(block, _FOUR))
    _store_four(result, to + 4 * stride, stride, tail(block, _FOUR))


@kernel
def transpose(
    planes: Array, packed: Columnar, top: int, packs: bool, first: int, last: int
) -> None:
    """Copy rows first to last of the planes into `packed` if it `packs`, or else out of it.

    The planes' row 0 is its row `top`.
    """
    (height, rows, columns), flat, step = planes.shape, packed.flat, packed.column_step
    for row in range(first, last):
        for z in range(0, height, SIDE):
            for n in range(0, columns, SIDE):
                at = (z * rows + row) * columns + n
                own = (top + row) * packed.row_step + n * step + LINE + z
                if z + SIDE > height or n + SIDE > columns:
                    for k in range(min(SIDE, height - z)):
                        for m in range(min(SIDE, columns - n)):
                            if packs:
                                flat[own + m * step + k] = planes[z + k, row, n + m]
                            else:
                                planes[z + k, row, n + m] = flat[own + m * step + k]
                elif packs:
                    transpose_block(planes, at, rows * columns, flat, own, step)
                else:
                    transpose_block(flat, own, step, planes, at, rows * columns)
