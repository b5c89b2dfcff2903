"""FBP of a `VectorBeam` near a circle: each view is warped onto a detector that faces the axis.

That detector keeps to the view's own source, so nothing is assumed of where the object lies.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct.geometry.cone import ConeBeam
from torchct.geometry.nearest_circle import NearestCircle
from torchct.geometry.vector import VectorBeam, poses_of
from torchct.operators.plans.filtering import ViewFilter
from torchct.operators.plans.homography import MARGINS, Warp, translation, with_margins
from torchct.operators.plans.lifted import Preparation

_ALL = slice(None)


@dataclass(frozen=True)
class PosedFilter(Preparation):
    """Warps, weights and filters views. The detector's outer cells stand in for any beyond it.

    Attributes:
        rises: of each upright row's middle ray, (rows, views, 1).
        cosines: of each channel's fan angle.
        gains: each view's distance from its source to the axis, over the usual one.
    """

    warp: Warp
    rises: Tensor
    cosines: Tensor
    gains: Tensor
    filter: ViewFilter

    @classmethod
    def of(
        cls,
        scan: VectorBeam,
        circle: NearestCircle,
        cone: ConeBeam,
        own: ViewFilter,
        compiled: bool,
    ) -> Self:
        """`cone` is the circle's, with the rows that are wanted."""
        rows, distance = scan.rows or 1, cone.source_to_detector
        cells = (rows + sum(MARGINS), scan.channels + sum(MARGINS)), (cone.rows, cone.channels)
        weights = (
            cone.row_positions()[:, None, None] / distance + circle.slopes[:, None],
            (cone.fan().channel_positions() / distance).atan().cos(),
            circle.radii[:, None] / cone.source_to_center,
        )
        rises, cosines, gains = (t.to(own.weights) for t in weights)
        warp = Warp(_matrices(scan, circle, cone).to(own.weights), *cells, compiled)
        return cls(warp, rises, cosines, gains, own)

    def __call__(self, y: Tensor, views: slice) -> Tensor:
        return self.filter(self.warp.of(views)(with_margins(y)) * self._weights(views), views)

    def back(self, y: Tensor, views: slice) -> Tensor:
        y = self.warp.of(views).back(self.filter.back(y, views).mul_(self._weights(views)))
        for axis in 0, 2:
            before, y, after = y.split([MARGINS[0], y.shape[axis] - sum(MARGINS), MARGINS[1]], axis)
            y.select(axis, 0).add_(before.sum(axis))
            y.select(axis, -1).add_(after.sum(axis))
        return y

    def pairing(self, y: Tensor, part: Tensor, views: slice) -> Tensor:
        with torch.no_grad():
            pull = self.filter.back(part, views) * self._weights(views)
        through_warp = self.warp.of(views).pairing(with_margins(y), pull)
        return through_warp + super().pairing(y, part, views)

    def _weights(self, views: slice) -> Tensor:
        return ((self.rises[:, views] * self.cosines).square() + 1).rsqrt() * self.gains[views]


@dataclass(frozen=True)
class PosedSliceFilter:
    """The same for a stack of sinograms, each of which is a detector of one row."""

    one: PosedFilter

    def __call__(self, y: Tensor) -> Tensor:
        return torch.cat([self.one(item, _ALL) for item in y.split(1)])

    def back(self, y: Tensor) -> Tensor:
        return torch.cat([self.one.back(item, _ALL) for item in y.split(1)])

    def pairing(self, y: Tensor, part: Tensor) -> Tensor:
        pairs = zip(y.split(1), part.split(1), strict=True)
        return torch.stack([self.one.pairing(*pair, _ALL) for pair in pairs]).sum()


def _matrices(scan: VectorBeam, circle: NearestCircle, cone: ConeBeam) -> Tensor:
    """Return the homographies from the cone's cells to those of the scan, with their margins."""
    poses, cos, sin = poses_of(scan), cone.angles.cos(), cone.angles.sin()
    zero = torch.zeros_like(cos)
    right, up = torch.stack([cos, sin, zero], 1), torch.stack([zero, zero, zero + 1], 1)
    first = cone.fan().channel_positions()[0] * right + cone.row_positions()[0] * up
    if poses.is_parallel:
        first = first - poses.detector
    else:
        first = first + cone.source_to_detector * torch.stack([-sin, cos, circle.slopes], 1)
    steps = torch.stack([cone.channel_pitch * right, cone.row_pitch * up, first], -1)
    matrices = torch.linalg.solve(poses.basis, steps)
    if poses.is_parallel:  # A step along the rays changes nothing.
        matrices = pad(matrices[:, :2], (0, 0, 0, 1)) + pad(zero[:, None, None] + 1, (2, 0, 2, 0))
    middle = zero.new_tensor([scan.channels - 1, (scan.rows or 1) - 1]) / 2
    return translation(middle + MARGINS[0]) @ matrices
