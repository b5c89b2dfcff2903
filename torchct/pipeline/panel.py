"""A cone's dead cells, mended before they are binned or each row goes its own way."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchct._findings import doubt, note
from torchct.corrections.filling import fill_masked
from torchct.corrections.panel import REACH, dead_cells, in_stretches
from torchct.pipeline.stack import Slices, Stack, joined

_ROWS_AT_ONCE = 8


def with_sound_panel(cells: Stack, seeks: bool) -> Stack:
    """Cells that are masked in all views count as dead. If it `seeks`, the data show more."""
    return Stack(cells.count, _Panel(cells, seeks))


@dataclass(frozen=True)
class _Panel:
    cells: Stack
    seeks: bool

    def __call__(self, rows: slice) -> Slices:
        if not self.seeks and (plain := self._read(range(self.cells.count)[rows])).mask is None:
            return plain
        # A row is filled from those beside it, which are judged by those beside them.
        reach = REACH * (1 + self.seeks)
        around = range(max(rows.start - reach, 0), min(rows.stop + reach, self.cells.count))
        data = self._read(around)
        own = slice(rows.start - around.start, min(rows.stop, around.stop) - around.start)
        none = torch.zeros_like(data.y[:, 0], dtype=torch.bool)
        masked = none if data.mask is None else ~data.mask.any(1)
        found = torch.from_numpy(dead_cells(data.y)) & ~masked if self.seeks else none
        stretches = torch.from_numpy(in_stretches((masked | found).numpy()))
        if not (found | stretches)[own].any():
            return data.part(own)

        mask = torch.ones_like(data.y, dtype=torch.bool) if data.mask is None else data.mask
        data = replace(data, mask=mask.logical_and_(~found[:, None]))
        if found[own].any():
            note("mended", "Cells that are stuck or black in every view were found, and left out.")
        for row in (n for n in range(own.start, own.stop) if (found | stretches)[n].any()):
            _fill(data, row, stretches[row], ~(masked | found))
        return data.part(own)

    def _read(self, rows: range) -> Slices:
        return joined([], self.cells.in_blocks(rows.start, rows.stop, _ROWS_AT_ONCE), rows)


def _fill(data: Slices, row: int, stretches: Tensor, live: Tensor) -> None:
    """In place. What the rows beside it give counts as measured, or later steps would refill it."""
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
