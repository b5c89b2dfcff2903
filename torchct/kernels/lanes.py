"""Interleaving turned, mirrored and batched copies of an array as its fastest axis."""

from torchct.kernels.compiler import kernel
from torchct.kernels.tables import BAND, Array, Layout


@kernel
def pack(flat: Array, packed: Array, layout: Layout, margin: int, first: int, last: int) -> None:
    """Fill rows first to last of `packed` (rows, margin + columns + margin, lanes)."""
    for top in range(first, last, BAND):
        for left in range(0, layout.columns, BAND):  # tiles keep transposed copies in the cache
            for row in range(top, min(top + BAND, last)):
                for lane in range(len(layout.steps)):
                    start, step = layout.starts[row, lane], layout.steps[lane]
                    if start >= 0:
                        for column in range(left, min(left + BAND, layout.columns)):
                            packed[row, margin + column, lane] = flat[start + step * column]


@kernel
def unpack(flat: Array, packed: Array, layout: Layout, margin: int) -> None:
    """The adjoint of `pack`: add every lane to its place in `flat`."""
    rows = len(layout.starts)
    for top in range(0, rows, BAND):
        for left in range(0, layout.columns, BAND):
            for row in range(top, min(top + BAND, rows)):
                for lane in range(len(layout.steps)):
                    start, step = layout.starts[row, lane], layout.steps[lane]
                    if start >= 0:
                        for column in range(left, min(left + BAND, layout.columns)):
                            flat[start + step * column] += packed[row, margin + column, lane]
