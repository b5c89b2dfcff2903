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
from torchct.corrections.truncation import Truncation, margins
from torchct.geometry.grid import VolumeGrid, with_slices
from torchct.geometry.vector import VectorBeam, binned_scan
from torchct.geometry.volumetric import (
    AnyGrid,
    ViewOrder,
    central_fan,
    ray_heights,
    slices_in_sight,
    why_no_fbp,
)
from torchct.operators.plans.homography import MARGINS, Warp, translation, with_margins
from torchct.operators.projector import Projector
from torchct.operators.rough_fbp import RoughFBP

_FINE, _BROAD = 0.8, 3.0  # cells: the widths of two blurs, between which detail counts
_BROADER = 1 / 7  # of the channels
_SLOW = 0.015  # of the views
_CUT = 0.15  # of a view's peak
_TAPER = 0.12  # of each side of a view
_FEWEST_ROWS = 4  # that a binned detector keeps


@dataclass(frozen=True)
class BinnedViews:
    """Line integrals (rows or slices, views, channels), binned `size` times each way.

    A stack's slices are each reconstructed alone, and are not binned.

    Attributes:
        is_cut: whether the object passes each end of the rows, unseen by the opposite views.
    """

    y: Tensor
    scan: VectorBeam
    size: int = 1
    is_cut: tuple[bool, ...] = (False, False)

    def binned(self, size: int) -> Self:
        y = pooled(self.y, 1 if self.scan.rows is None else size, size)
        return replace(self, y=y, scan=binned_scan(self.scan, size), size=self.size * size)

    def levelled(self) -> Self:
        """Take from each row what its ends read, as where a frame or a table spans the detector."""
        parts = self.y.tensor_split(round(1 / _TAPER), -1)
        level = parts[0].mean(-1, keepdim=True).minimum(parts[-1].mean(-1, keepdim=True))
        sides = zip((0, -1), margins(Truncation(central_fan(self.scan), margin=1)), strict=True)
        least = _CUT * self.y.mean(0).amax(-1).mean()
        is_cut = (bool(lacks and self.y[..., end].mean(0).max() > least) for end, lacks in sides)
        return replace(self, y=self.y - level, is_cut=tuple(is_cut))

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

    def steadied(self, views: Tensor | slice, shifts: Tensor) -> Tensor:
        """Return these views as if their detector had not moved by `shifts`, in unbinned cells."""
        y = self.y[:, views]
        for _ in range(2 * any(self.is_cut)):  # To fade the bulk of a body would leave streaks.
            y = y - blurred(y, 2 * _BROAD, has_rows=False)
        y, (rows, _, channels) = with_margins(y), y.shape
        matrices = translation(MARGINS[0] - shifts / self.size).to(y)
        return Warp(matrices, (len(y), y.shape[2]), (rows, channels), True)(y)

    @muted()
    def predicted(self, y: Tensor, seen: VectorBeam, unseen: VectorBeam) -> Tensor:
        """Return the views of one scan, from FBP of those of another."""
        grid, slices = self._volume
        image = RoughFBP(seen, grid)(y * self._fade)
        if isinstance(grid, VolumeGrid):  # The object may go on beyond the slices that are seen.
            index = torch.tensor(slices, device="cpu").clamp(0, len(image) - 1)
            image, grid = image.index_select(0, index), with_slices(grid, slices)
        return Projector(unseen, grid)(image)

    def detail(self, y: Tensor, axis: int = 0) -> Tensor:
        """Return the difference of two blurs of some views, which shows shifts along that axis."""
        has_rows = self.scan.rows is not None
        return blurred(y, _FINE, has_rows).sub_(blurred(y, self._widths[axis], has_rows))

    @cached_property
    def _widths(self) -> dict[int, float]:
        """Without opposite views, only broader detail tells a slow wobble from another outline."""
        is_open = not (central_fan(self.scan).full_circle or any(self.is_cut))
        is_open &= not why_no_fbp(self.scan)
        return {0: _BROAD, 2: max(_BROAD, _BROADER * self.scan.channels) if is_open else _BROAD}

    @cached_property
    def window(self) -> Tensor:
        """The weight of each cell, (rows or 1, 1, channels). FBP only guesses near the borders."""
        rows, channels = (_rising(n, _TAPER * n).to(self.y) for n in self.y.shape[::2])
        rows, channels = rows * rows.flip(0), channels * channels.flip(0)
        return channels * self._fade * (1 if self.scan.rows is None else rows[:, None, None])

    @cached_property
    def _fade(self) -> Tensor:
        """The weight of each channel, which is 0 near a cut."""
        count = self.y.shape[2]
        rising = _rising(count, _TAPER * count).to(self.y)
        fade = pad(rising, (round(_TAPER * count), 0))[:count]
        return fade ** self.is_cut[0] * fade.flip(0) ** self.is_cut[1]

    @cached_property
    def _volume(self) -> tuple[AnyGrid, range]:
        """The grid of the FBP, and the slices of it that rays cross, some of them beyond it."""
        scan = self.scan
        if not isinstance(grid := scan.default_grid(), VolumeGrid) or why_no_fbp(scan):
            return grid, range(grid.shape[0])
        grid = with_slices(grid, slices_in_sight(scan, grid)[1:-1])
        low, high = ray_heights(scan, grid)
        return grid, range(math.floor(low.min()) - 1, math.ceil(high.max()) + 2)


def pooled(y: Tensor, rows: int, channels: int) -> Tensor:
    """Average so many rows and channels of each view."""
    return avg_pool2d(y.transpose(0, 1), (rows, channels)).transpose(0, 1).contiguous()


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
