"""Interleaving turned, mirrored and batched copies of an array as its fastest axis."""

from torchct.kernels.compiler import kernel
from torchct.kernels.tables import BAND, Array, Layout
from torchct.kernels.vectors import load, store, width_of

# Samples move as vectors of one, or LLVM would use gathers and scatters, which are slower.
_ONE = width_of(1)


@kernel
def pack(flat: Array, packed: Array, layout: Layout, margin: int, first: int, last: int) -> None:
    """Fill rows first to last of `packed` (rows, margin + columns + margin, lanes)."""
    _, breadth, lanes = packed.shape
    for top in range(first, last, BAND):
        for left in range(0, layout.columns, BAND):  # tiles keep transposed copies in the cache
            right = min(left + BAND, layout.columns)
            for lane in range(lanes):
                for row in range(top, min(top + BAND, last)):
                    start, step = layout.starts[row, lane], layout.steps[lane]
                    at = (row * breadth + margin) * lanes + lane
                    for column in range(left, right if start >= 0 else 0):
                        store(packed, at + column * lanes, load(flat, start + step * column, _ONE))


@kernel
def unpack(
    flat: Array, packed: Array, layout: Layout, margin: int, lane: int, first: int, last: int
) -> None:
    """Add rows first to last of a lane to their places in `flat`. That is the adjoint of `pack`."""
    (_, breadth, lanes), step = packed.shape, layout.steps[lane]
    for top in range(first, last, BAND):
        for left in range(0, layout.columns, BAND):
            right = min(left + BAND, layout.columns)
            for row in range(top, min(top + BAND, last)):
                start, at = layout.starts[row, lane], (row * breadth + margin) * lanes + lane
                for column in range(left, right if start >= 0 else 0):
                    place, part = start + step * column, load(packed, at + column * lanes, _ONE)
                    store(flat, place, load(flat, place, _ONE) + part)
