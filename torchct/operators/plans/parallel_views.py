"""A helix's rows, resampled to parallel rays."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchct.geometry.grid import centred_indices
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import detector_reach
from torchct.geometry.spots import spots_of
from torchct.kernels.tables import LINE, Picks
from torchct.kernels.threads import in_parallel
from torchct.operators.backends.cpu import as_arrays, placed
from torchct.operators.backends.cpu_volumes import packed
from torchct.operators.plans.aperture import neighbours
from torchct.operators.plans.flying_spot import FlyingSpot

_LEAST_FLIGHT = 0.1  # of a cell, at the axis
_STRIP = 64  # channels
_SAMPLES_AT_ONCE = 1 << 22  # Larger tensors would each get fresh pages from the system.


class ParallelViews:
    """The parallel ray (theta, s) is the fan's at the angle theta + g, where s = R sin g.

    A flying focal spot samples between the cells, so it gets twice the channels, or the rows.

    Attributes:
        across, along: the channels and rows for each of the detector's.
        step: mm between channels. `row_pitch` is at the detector.
        lift: mm by which the source of these rays lies above the unshifted one.
    """

    def __init__(self, scan: HelicalBeam) -> None:
        radius, shrink = scan.source_to_center, scan.source_to_center / scan.source_to_detector
        angles, heights, _ = (1 - shrink) * torch.tensor(spots_of(scan), dtype=torch.float64).T
        width, self.scan = scan.channel_pitch * shrink, scan
        self.across = 1 + bool(radius * (angles.max() - angles.min()) > _LEAST_FLIGHT * width)
        self.along = 1 + bool(heights.max() - heights.min() > _LEAST_FLIGHT * scan.row_width)
        self.step, self.row_pitch = width / self.across, scan.row_pitch / self.along
        self.field, self.lift = detector_reach(scan.fan()).min().item(), heights.mean().item()
        self.channels = 2 * math.ceil(self.field / self.step) + 2 + scan.channels % 2
        self.rows = scan.rows * self.along
        self.slopes = centred_indices(self.rows) * self.row_pitch / scan.source_to_detector
        beside = centred_indices(self.channels) * self.step
        self._fan_angles = (beside / radius).clamp(-0.999, 0.999).asin()
        self._steadying = FlyingSpot(scan, self._fan_angles)

    def row_matrices(self, like: Tensor) -> list[Tensor] | None:
        """Return each spot place's matrix (channels, detector rows, our rows); None if steady."""
        if not self.scan.spot_shifts:
            return None
        matrices = []
        for row in self._rows_at(self.slopes):
            below, above, share = neighbours(row.T, self.scan.rows)
            matrix = like.new_zeros(self.channels, self.scan.rows, self.rows)
            for index, part in (below, 1 - share), (above, share):
                matrix.scatter_add_(1, index[:, None].to(like.device), part[:, None].to(like))
            matrices.append(matrix)
        return matrices

    def __call__(
        self, y: Tensor, angles: Tensor, matrices: list[Tensor] | None
    ) -> Iterator[Tensor]:
        """Yield parallel views (..., rows, a few angles, channels), counted from the first view."""
        views, weights = self._views_at(angles)
        low, high = int(views.min()), int(views.max()) + 1
        # With the rows last, each sample that is picked brings a whole run of them.
        part = y[..., low:high, :].movedim(-3, -1).flatten(-3, -2).contiguous()
        few = self._views_at_once
        for some, shares in zip((views - low).split(few, 1), weights.split(few, 1), strict=True):
            yield self._picked(part, some, shares, matrices)

    def compiled(self, y: Tensor, angles: Tensor) -> Iterator[Tensor]:
        """Yield the same views from the CPU's kernel, which gives no gradients."""
        left, _, shares = neighbours(self._steadying.channels, self.scan.channels)
        slopes = (
            self.slopes[0]
            + torch.arange(2).double() * self.row_pitch / self.scan.source_to_detector
        )
        starts, seconds = self._rows_at(slopes).unbind(1)
        for some in angles.split(self._views_at_once):
            picks = Picks(*self._views_at(some), left, shares, starts, seconds - starts)
            picks = as_arrays(placed(picks, y.dtype, y.device))
            out = y.new_empty(*y.shape[:-3], len(some), self.channels, self.rows)
            for item in np.ndindex(y.shape[:-3]):
                job = partial(_rebin_strips, y[item].detach().numpy(), picks, out[item].numpy())
                in_parallel(job, math.ceil(self.channels / _STRIP), out[item].numel())
            yield out.movedim(-1, -3)

    @property
    def _views_at_once(self) -> int:
        return max(1, _SAMPLES_AT_ONCE // (self.rows * self.channels))

    def _views_at(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        wanted = (angles[:, None] + self._fan_angles) * (self.scan.views_per_turn / math.tau)
        return self._steadying.views(wanted)

    def _rows_at(self, slopes: Tensor) -> Tensor:
        """Return the detector's fractional rows for rising rays: (places, slopes, channels)."""
        if not self.scan.spot_shifts:
            rows = slopes * self.scan.source_to_detector / self.row_pitch + (self.rows - 1) / 2
            return rows[:, None].expand(len(self._steadying.channels), -1, self.channels)
        depths = self.scan.source_to_center * self._fan_angles.cos()
        return self._steadying.rows(self.lift + slopes[:, None] * depths)

    def _picked(
        self, y: Tensor, views: Tensor, weights: Tensor, matrices: list[Tensor] | None
    ) -> Tensor:
        # The channels come first, since each has a matrix of its own.
        scan, views, weights, total = self.scan, views.mT, weights.mT.to(y), None
        for n, channel in enumerate(self._steadying.channels):
            *sides, share = neighbours(channel[:, None], scan.channels)
            picks = ((views[n] * scan.channels + side).flatten() for side in sides)
            left, right = (
                y.index_select(-2, pick.to(y.device)).unflatten(-2, views.shape[1:])
                for pick in picks
            )
            rays = left.lerp(right, share.to(y)[..., None]) * weights[n, ..., None]
            rays = rays @ matrices[n] if matrices else rays
            total = rays if total is None else total.add_(rays)
        assert total is not None
        return total.transpose(-1, -3)


def _rebin_strips(y: np.ndarray, picks: Picks, out: np.ndarray, first: int, last: int) -> None:
    """Fill strips of channels. Each reads few views and channels, which then stay in the cache."""
    from torchct.kernels.parallel_rays import rebin

    _, channels, rows = out.shape
    sums = np.empty(rows + -rows % LINE, out.dtype)
    for start in range(first * _STRIP, min(last * _STRIP, channels), _STRIP):
        end = min(start + _STRIP, channels)
        views, left = picks.views[..., start:end], picks.left[:, start:end]
        view, channel = int(views.min()), int(left.min())
        width = (left.max() + 2 - channel + 7) // 8 * 8  # whole blocks are quicker to transpose
        part = np.ascontiguousarray(y[:, view : views.max() + 1, channel : channel + width])
        rebin(packed(torch.from_numpy(part)), (view, channel), picks, out, sums, start, end)
