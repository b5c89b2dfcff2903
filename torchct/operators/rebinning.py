"""From helical data to a fan-beam sinogram for each slice."""

import math
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from torchct._checks import result_dtype
from torchct._eager import eagerly
from torchct._parameters import like
from torchct.geometry.helical import HelicalBeam, checked_helix, source_z
from torchct.geometry.scans import detector_reach
from torchct.operators.plans.aperture import (
    aperture_weight,
    checked_slices,
    half_aperture,
    helical_data,
    neighbours,
)
from torchct.operators.plans.flying_spot import FlyingSpot


class SliceRebinning(nn.Module):
    """Single-slice rebinning: a ray of a slice is the mean of those that cross it at their middle.

    The mean is weighted by where they fall across the rows. Where the turns leave a ray short,
    above a pitch of about 0.7, the opposite rays make it up. Maps (..., rows, views, channels) to
    (..., slices, views a turn, channels), in the geometry `scan.fan()`, with gradients. It ignores
    the cone's tilt, and so blurs along z away from the axis.

    Args:
        scan: the rays.
        z: the slices' positions, mm; the default is `scan.slice_positions()`.
    """

    def __init__(self, scan: HelicalBeam, z: Tensor | Sequence[float] | None = None) -> None:
        super().__init__()
        scan = checked_helix(scan)
        self.scan, self.z = scan, checked_slices(scan, z, detector_reach(scan.fan()).min().item())

    @eagerly
    def forward(self, y: Tensor) -> Tensor:
        return self._combined(helical_data(y, self.scan), 1).to(result_dtype(y))

    def variance(self, variance: Tensor) -> Tensor:
        """Return the result's variance from that of independent data. Invert it for weights."""
        variance = helical_data(variance, self.scan)
        return self._combined(like("variance", variance, variance, may_be_zero=True), 2)

    def _combined(self, y: Tensor, power: int) -> Tensor:
        flat, slices = y.flatten(-3), []
        for z in self.z.tolist():
            total = y.new_zeros(*y.shape[:-3], self.scan.views_per_turn, self.scan.channels)
            for index, share in self._taps(z):
                total = total.addcmul(share.to(y) ** power, flat[..., index.to(y.device)])
            slices.append(total)
        return torch.stack(slices, -3)

    def _taps(self, z: float) -> Iterator[tuple[Tensor, Tensor]]:
        scan = self.scan
        fan_angle = scan.fan().channel_positions() / scan.source_to_detector
        rows_per_mm = 1 / (scan.row_width * fan_angle.cos())
        own = torch.arange(scan.views_per_turn, dtype=torch.float64)[:, None]
        opposite = own + (math.pi - 2 * fan_angle) * scan.views_per_turn / math.tau
        channels = torch.arange(scan.channels, dtype=torch.float64)

        def sightings(first: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
            """Return the view, row and weight of each turn that sees the slice."""
            middle = (z - source_z(scan, 0).item()) / scan.feed
            reach = half_aperture(scan.rows) * scan.row_width / abs(scan.feed)
            found = []
            for turn in range(math.floor(middle - reach) - 1, math.ceil(middle + reach) + 1):
                view = first + turn * scan.views_per_turn
                row = (z - source_z(scan, view)) * rows_per_mm + (scan.rows - 1) / 2
                weight = aperture_weight(row - (scan.rows - 1) / 2, half_aperture(scan.rows))
                weight = weight * (view >= 0) * (view <= scan.views - 1)
                found += [(view, row, weight)] * bool(weight.any())
            return found

        direct = sightings(own)
        seen = sum((weight for _, _, weight in direct), own.new_zeros(()))
        rays = [(*sighting, channels) for sighting in direct]
        if (lack := (1 - seen).relu()).any():
            mirrored = scan.channels - 1 - 2 * scan.offset - channels
            rays += [
                (view, row, lack * weight, mirrored) for view, row, weight in sightings(opposite)
            ]
        total = torch.stack([weight for _, _, weight, _ in rays]).sum(0).clamp(min=1e-30)

        for view, row, weight, channel in rays:
            slope = (row - (scan.rows - 1) / 2) * scan.row_pitch / scan.source_to_detector
            share = weight / total / (1 + slope * slope).sqrt()
            for v, along_views, at_row, at_channel in self._views(view, row, channel):
                for r, along_rows in _either_side(at_row, scan.rows):
                    for c, across in _either_side(at_channel, scan.channels):
                        yield (
                            (r * scan.views + v) * scan.channels + c,
                            share * (along_rows * along_views * across),
                        )

    def _views(self, view: Tensor, row: Tensor, channel: Tensor) -> Iterable[tuple[Tensor, ...]]:
        """Return the views that stand for a steady spot's ray, with weight, row and channel."""
        scan = self.scan
        if not scan.spot_shifts:
            return [(*side, row, channel) for side in _either_side(view, scan.views)]
        position = (channel - (scan.channels - 1) / 2 + scan.offset) * scan.channel_pitch
        spot = FlyingSpot(scan, fan_angle := position / scan.source_to_detector)
        rows = spot.rows((row - (scan.rows - 1) / 2) * scan.row_width * fan_angle.cos())
        return zip(*spot.views(view), rows, spot.channels, strict=True)


def _either_side(position: Tensor, size: int) -> list[tuple[Tensor, Tensor]]:
    if (position == position.round()).all():
        return [(position.clamp(0, size - 1).long(), position.new_ones(()))]
    before, after, share = neighbours(position, size)
    return [(before, 1 - share), (after, share)]
