"""The dead cells of a detector with rows, which are found and filled in across those rows.

Those that show within one row are left to `corrections.BadCells`, which `defects.py` applies.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchct._findings import doubt, note
from torchct.corrections.filling import fill_masked
from torchct.corrections.panel import REACH, dead_cells, in_stretches
from torchct.pipeline.stream import Block, Stream, joined, within

_ROWS_AT_ONCE = 8


def with_sound_panel(cells: Stream, seeks: bool) -> Stream:
    """Fill in the cells that are masked in all views; and if it `seeks`, any that look dead."""
    return Stream(cells.count, _Panel(cells, seeks))


@dataclass(frozen=True)
class _Panel:
    cells: Stream
    seeks: bool

    def __call__(self, rows: slice, views: slice) -> Block:
        wanted = range(self.cells.count)[rows]
        if not self.seeks and (plain := self._read(wanted, views)).mask is None:
            return plain
        # A row is filled from those beside it, which are judged by those beside them.
        reach = REACH * (1 + self.seeks)
        around = range(max(rows.start - reach, 0), min(rows.stop + reach, self.cells.count))
        data = self._read(around, views)
        own = within(wanted, around)
        none = torch.zeros_like(data.y[:, 0], dtype=torch.bool)
        masked = none if data.mask is None else ~data.mask.any(1)
        found = torch.from_numpy(dead_cells(data.y)) & ~masked if self.seeks else none
        stretches = torch.from_numpy(in_stretches((masked | found).numpy()))
        if not (found | stretches)[own].any():
            return data.part(own)

        mask = torch.ones_like(data.y, dtype=torch.bool) if data.mask is None else data.mask
        data = replace(data, mask=mask).map(torch.clone)  # It may still be the caller's tensor.
        assert data.mask is not None
        data.mask.logical_and_(~found[:, None])
        if found[own].any():
            note("mended", "Cells that are stuck or black in every view were found, and left out.")
        for row in (n for n in range(own.start, own.stop) if (found | stretches)[n].any()):
            _fill(data, row, stretches[row], ~(masked | found))
        return data.part(own)

    def _read(self, rows: range, views: slice) -> Block:
        return joined(self.cells.during(views).in_blocks(rows, _ROWS_AT_ONCE), rows)


def _fill(data: Block, row: int, stretches: Tensor, live: Tensor) -> None:
    """Fill in a row in place. Those values count as measured, or later steps would replace them."""
    assert data.mask is not None
    near = slice(max(row - REACH, 0), row + REACH + 1)
    if (filled := stretches & live[near].any(0)).any():
        note("mended", "Stretches of dead cells were filled in from the rows beside them.")
        for values in (t for t in (data.y, data.weights) if t is not None):
            across = fill_masked(values[near].permute(1, 2, 0), live[near].T)
            values[row] = torch.where(filled, across[..., row - near.start], values[row])
        data.mask[row] |= filled
    if not data.mask[row].any():
        doubt(
            f"More than {2 * REACH} of the detector's rows together are dead, or some at its end."
            " They are taken as air, so leave out the slices that they see."
        )
    data.y[row] = fill_masked(data.y[row], data.mask[row].clone())
