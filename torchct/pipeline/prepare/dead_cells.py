"""The dead cells of a detector with rows, which are found and filled in across those rows.

Those that show within one row are left to `corrections.BadCells`, which `defects.py` applies.
"""

from dataclasses import dataclass, replace

import torch

from torchct._extents import Extent, Place
from torchct._findings import note
from torchct.corrections.panel import REACH, dead_cells, fill_row, in_stretches
from torchct.pipeline.stream import Block, Stream, joined, within

_ROWS_AT_ONCE = 8  # of counts, whose steps make several copies


def without_dead_cells(cells: Stream, seeks: bool, from_counts: bool) -> Stream:
    """Fill in the cells that are masked in all views; and if it `seeks`, any that look dead."""
    return Stream(cells.count, _Panel(cells, seeks, from_counts))


@dataclass(frozen=True)
class _Panel:
    cells: Stream
    seeks: bool
    from_counts: bool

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
            extent = Extent.of("cell", found[own, None].numpy(), Place(wanted.start))
            text = "Cells that are stuck or black in every view were found, and left out: {}."
            note("mended", text, extent)
        for row in (n for n in range(own.start, own.stop) if (found | stretches)[n].any()):
            fill_row(
                data.y, data.mask, data.weights, row, stretches[row], ~(masked | found), data.first
            )
        return data.part(own)

    def _read(self, rows: range, views: slice) -> Block:
        cells = self.cells.during(views)
        if not self.from_counts:
            return cells.load(rows.start, rows.stop)
        return joined(cells.in_blocks(rows, _ROWS_AT_ONCE), rows)
