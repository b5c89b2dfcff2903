"""A helix's rows, resampled to parallel rays."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchct.geometry.grid import centred_indices
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import detector_reach
from torchct.geometry.spots import spots_of
from torchct.operators.plans.aperture import neighbours
from torchct.operators.plans.flying_spot import FlyingSpot

_LEAST_FLIGHT = 0.1  # of a cell, at the axis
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
        depths, matrices = self.scan.source_to_center * self._fan_angles.cos(), []
        for row in self._steadying.rows(self.lift + self.slopes[:, None] * depths):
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
        wanted = (angles[:, None] + self._fan_angles) * (self.scan.views_per_turn / math.tau)
        views, weights = self._steadying.views(wanted)
        low, high = int(views.min()), int(views.max()) + 1
        # With the rows last, each sample that is picked brings a whole run of them.
        part = y[..., low:high, :].movedim(-3, -1).flatten(-3, -2).contiguous()
        few = max(1, _SAMPLES_AT_ONCE // (self.rows * self.channels))
        for some, shares in zip((views - low).split(few, 1), weights.split(few, 1), strict=True):
            yield self._picked(part, some, shares, matrices)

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
