"""How well each view of a scan matches what the other views predict of it.

Alternate views make two halves, and each is compared with the projections of the other's FBP. So no
view vouches for itself. Only fine detail counts, since the broad errors of FBP, of a hardened beam
and of scatter would pass for motion.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchct._findings import muted
from torchct.corrections.truncation import Truncation, margins, overhang
from torchct.geometry.grid import VolumeGrid, with_slices
from torchct.geometry.vector import VectorBeam, with_cells
from torchct.geometry.volumetric import (
    AnyGrid,
    ViewOrder,
    central_fan,
    ray_heights,
    slices_in_sight,
    why_no_fbp,
)
from torchct.operators.plans.homography import MARGINS, Warp, translation
from torchct.operators.projector import Projector
from torchct.operators.rough_fbp import RoughFBP

_FINE, _BROAD = 0.8, 3.0  # cells: the widths of two blurs, between which detail counts
_SLOW = 0.015  # of the views
_TAPER = 0.12  # of each side of a view
_FEWEST_ROWS = 4  # that a binned detector keeps


@dataclass(frozen=True)
class BinnedViews:
    """Line integrals (rows or slices, views, channels), binned `size` times each way.

    A stack's slices are each reconstructed alone, and are not binned.
    """

    y: Tensor
    scan: VectorBeam
    size: int = 1

    def binned(self, size: int) -> Self:
        rows = self.scan.rows and range(self.scan.rows)
        planes = avg_pool2d(self.y.transpose(0, 1), (size if rows else 1, size))
        scan = with_cells(self.scan, rows or None, range(self.scan.channels), size)
        return replace(
            self, y=planes.transpose(0, 1).contiguous(), scan=scan, size=self.size * size
        )

    def levelled(self) -> Self:
        """Take from each row what its ends read, as where a frame or a table spans the detector."""
        ends = self.y.tensor_split(round(1 / _TAPER), -1)
        level = ends[0].mean(-1, keepdim=True).minimum(ends[-1].mean(-1, keepdim=True))
        return replace(self, y=self.y - level)

    def halvings(self, channels: int) -> list[Self]:
        """Return itself after ever fewer halvings, from the last that keeps so many channels."""
        is_narrow = (
            self.scan.channels < 2 * channels or (self.scan.rows or math.inf) < 2 * _FEWEST_ROWS
        )
        return [self] if is_narrow else [*self.binned(2).halvings(channels), self]

    @cached_property
    def halves(self) -> list[Tensor]:
        order = ViewOrder.of(self.scan).sort(torch.arange(self.y.shape[1], device="cpu"), 0)
        return [order[0::2], order[1::2]]

    def smoothed(self, shifts: Tensor) -> Tensor:
        """Return the slow part of something that each view has, as (views, 2)."""
        from scipy.ndimage import gaussian_filter1d

        order = ViewOrder.of(self.scan)
        slow = gaussian_filter1d(order.sort(shifts).numpy(), _SLOW * len(shifts), 0)
        return order.unsort(torch.from_numpy(slow))

    def steadied(self, views: Tensor, shifts: Tensor) -> Tensor:
        """Return these views as if their detector had not moved by `shifts`, in unbinned cells."""
        y = pad(self.y.index_select(1, views)[None], (*MARGINS, 0, 0, *MARGINS), "replicate")[0]
        matrices = translation(MARGINS[0] - shifts / self.size).to(y)
        return Warp(matrices, y.shape[::2], self.y.shape[::2], True)(y)  # type: ignore[arg-type]

    @muted()
    def predicted(self, y: Tensor, seen: VectorBeam, unseen: VectorBeam) -> Tensor:
        """Return the views of one scan, from FBP of those of another."""
        (before, after), (grid, slices) = self._margins, self._volume
        if before or after:
            fades = (_rising(n, n).to(y) for n in self._margins)
            y = torch.cat([y[..., :1] * next(fades), y, y[..., -1:] * next(fades).flip(0)], -1)
            seen = with_cells(seen, None, range(-before, seen.channels + after))
        image = RoughFBP(seen, grid)(y)
        if isinstance(grid, VolumeGrid):  # The object may go on beyond the slices that are seen.
            index = torch.tensor(slices, device="cpu").clamp(0, len(image) - 1)
            image, grid = image.index_select(0, index), with_slices(grid, slices)
        return Projector(unseen, grid)(image)

    def detail(self, y: Tensor) -> Tensor:
        """Return the difference of two blurs of some views."""
        has_rows = self.scan.rows is not None
        return blurred(y, _FINE, has_rows).sub_(blurred(y, _BROAD, has_rows))

    @cached_property
    def window(self) -> Tensor:
        """The weight of each cell, (rows or 1, 1, channels). FBP only guesses near the borders."""
        rows, channels = (_rising(n, _TAPER * n).to(self.y) for n in self.y.shape[::2])
        rows, channels = rows * rows.flip(0), channels * channels.flip(0)
        return channels * (1 if self.scan.rows is None else rows[:, None, None])

    @cached_property
    def _margins(self) -> tuple[int, ...]:
        """The channels over which views that end inside the object fade out."""
        extend = Truncation(central_fan(self.scan), self.scan.channels // 4)
        return margins(extend) if overhang(extend, self.y[:: len(self.y) // 8 + 1]) else (0, 0)

    @cached_property
    def _volume(self) -> tuple[AnyGrid, range]:
        """The grid of the FBP, and the slices of it that rays cross, some of them beyond it."""
        before, after = self._margins
        scan = with_cells(self.scan, None, range(-before, self.scan.channels + after))
        if not isinstance(grid := scan.default_grid(), VolumeGrid) or why_no_fbp(scan):
            return grid, range(grid.shape[0])
        grid = with_slices(grid, slices_in_sight(scan, grid)[1:-1])
        low, high = ray_heights(self.scan, grid)
        return grid, range(math.floor(low.min()) - 1, math.ceil(high.max()) + 2)


def blurred(y: Tensor, width: float, has_rows: bool) -> Tensor:
    along = y @ _blur(y.shape[2], width).to(y).T
    return (_blur(len(y), width).to(y) @ along.flatten(1)).view_as(y) if has_rows else along


def _rising(count: int, length: float) -> Tensor:
    """Return a smooth step from 0 to 1 over the first `length` of so many cells."""
    place = (torch.arange(count, device="cpu") + 0.5) / length
    return (place.clamp(max=1) * math.pi / 2).sin().square()


@lru_cache(maxsize=8)
def _blur(count: int, width: float) -> Tensor:
    """Return the matrix of a Gaussian blur that keeps a straight line, even at the ends."""
    from scipy.ndimage import gaussian_filter1d

    reach = math.ceil(3 * width)
    longer = np.pad(np.eye(count), ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
    return torch.from_numpy(gaussian_filter1d(longer, width, 0, radius=reach)[reach:-reach])
