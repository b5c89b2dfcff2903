"""Which of a helix's samples stand for the rays that a steady focal spot would have sent."""

import math

import torch
from torch import Tensor

from torchct.geometry.helical import HelicalBeam
from torchct.geometry.spots import place_on_arc, sight_to, spots_of


class FlyingSpot:
    """Finds a flying spot's rays at fan angles (n,). Every result has the spot's places first.

    Each view has a ray that passes the axis at the same distance as the wanted one. The two views
    whose rays lie either side of it in direction are interpolated, whichever places they are from.

    Attributes:
        channels: (places, n), fractional.
    """

    def __init__(self, scan: HelicalBeam, fan_angles: Tensor) -> None:
        spots, fan = spots_of(scan), scan.fan()
        spots = spots * 2 if len(spots) == 1 else spots  # so that two views never share a place
        beside = scan.source_to_center * fan_angles.sin()
        places = [place_on_arc(fan, spot, beside) for spot in spots]
        sights = [sight_to(fan, spot, place) for spot, place in zip(spots, places, strict=True)]
        self.channels = (torch.stack(places) - fan.channel_positions()[0]) / scan.channel_pitch
        turned = torch.stack([sight.angle for sight in sights]) - fan_angles
        self._lag = turned[:, None] * (scan.views_per_turn / math.tau)
        self._zoom = torch.stack([sight.length / sight.depth for sight in sights])[:, None]
        self._z = beside.new_tensor([spot.z for spot in spots])[:, None, None]
        self._scan = scan

    def views(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Return each place's view and weight for fractional views (m, n) of the steady scan."""
        period, exact = len(self._lag), wanted + self._lag
        place = torch.arange(period)[:, None, None]
        ahead = (place - exact).remainder(period)
        (least, after), (most, before) = ahead.min(0), ahead.flip(0).max(0)
        is_after, is_before = place == after, place == period - 1 - before
        share = least / (least + period - most).clamp(min=1e-12)
        cycle = ((exact + ahead - place) / period).round().long() - is_before.long()
        cycle = cycle.clamp(min=0).minimum((self._scan.views - 1 - place) // period)
        return cycle * period + place, is_after * (1 - share) + is_before * share

    def rows(self, heights: Tensor) -> Tensor:
        """Return fractional rows for rays (m, n), given their heights at the axis.

        The heights are in mm above the steady source.
        """
        scan = self._scan
        above = heights - self._lag * (scan.feed / scan.views_per_turn) - self._z
        return (self._z + above * self._zoom) / scan.row_pitch + (scan.rows - 1) / 2
