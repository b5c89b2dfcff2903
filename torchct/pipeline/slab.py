"""Some slices of a volume, with the part of a cone or a helix that sees them."""

import math
from dataclasses import dataclass, replace
from typing import Self

from torchct.geometry.cone import ConeBeam, rows_through, with_rows
from torchct.geometry.grid import Grid, VolumeGrid, with_slices
from torchct.geometry.helical import HelicalBeam, with_views
from torchct.geometry.scans import Scan
from torchct.geometry.values import detached
from torchct.geometry.volumetric import RowBeam, ray_heights
from torchct.pipeline.stack import surrounded


@dataclass(frozen=True)
class Slab:
    """`part` says which rows of the whole cone its scan is, or which views of the whole helix."""

    scan: RowBeam
    grid: VolumeGrid
    part: range

    @classmethod
    def whole(cls, scan: RowBeam, grid: VolumeGrid) -> Self:
        return cls(scan, grid, range(scan.rows if isinstance(scan, ConeBeam) else scan.views))

    def narrowed(self, slices: range) -> Self:
        """Of the whole: just these slices, which may lie beyond its own."""
        scan, grid = self.scan, with_slices(self.grid, slices)
        if isinstance(scan, ConeBeam):
            through = rows_through(scan, grid, grid.slice_spacing)
            first = min(max(through.start, 0), scan.rows - 1)
            rows = range(first, min(max(through.stop, first + 1), scan.rows))
            return type(self)(with_rows(scan, rows), grid, rows)
        low, high = ray_heights(scan, grid)
        seen = ((high > -1) & (low < len(slices))).any(0).nonzero()[:, 0].tolist()
        return self._with_views(scan, grid, range(seen[0], seen[-1] + 1))

    def around(self, slices: range, margin: int) -> tuple[Self, slice]:
        """Of the whole: these slices with those that bear on them, and where they lie in that."""
        wide = surrounded(slices, margin, self.grid.shape[0])
        return self.narrowed(wide), slice(slices.start - wide.start, slices.stop - wide.start)

    def slices_crossed(self, rows: range | None = None) -> range:
        """By the rays of these rows, or of all."""
        part = slice(None) if rows is None else slice(rows.start, rows.stop)
        low, high = (t[part] for t in ray_heights(detached(self.scan), self.grid))
        return range(math.floor(low.min()), math.ceil(high.max()) + 1)

    def scan_like(self, fan: Scan) -> RowBeam:
        """With the views and channels of a fan, which may have been sorted or extended."""
        if isinstance(self.scan, HelicalBeam):
            return self.scan
        return replace(self.scan, angles=fan.angles, channels=fan.channels, offset=fan.offset)

    def grid_like(self, plane: Grid) -> VolumeGrid:
        return replace(self.grid, shape=(self.grid.shape[0], *plane.shape), spacing=plane.spacing)

    @classmethod
    def _with_views(cls, scan: HelicalBeam, grid: VolumeGrid, views: range) -> Self:
        """A helix is centred on z = 0, so the grid moves instead."""
        (x, y, z), (scan, middle) = grid.center, with_views(scan, views)
        return cls(scan, replace(grid, center=(x, y, z - middle)), views)
