"""What FBP does to each view, and which pixels it then fills."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct.geometry.grid import Grid
from torchct.geometry.scans import FanBeam, Scan, fan_angles
from torchct.geometry.values import plain
from torchct.kernels.tables import Pixels
from torchct.operators.plans.elements import pixel_table
from torchct.operators.plans.ramp import filter_rows, ramp_response
from torchct.operators.plans.redundancy import field_radius, ray_weights

_ALL = slice(None)


@dataclass(frozen=True)
class ViewFilter:
    """Weights, extends and filters some views (..., views, channels); `back` is its adjoint."""

    weights: Tensor
    response: Tensor
    margins: tuple[int, int]

    @classmethod
    def of(
        cls, scan: Scan, window: str, cutoff: float, dtype: torch.dtype, device: torch.device
    ) -> Self:
        weights, margins = ray_weights(scan), extension(scan)
        if isinstance(scan, FanBeam):
            weights = weights * scan.source_to_center * fan_angles(scan).cos()
        response = ramp_response(scan, scan.channels + sum(margins), window, cutoff)
        return cls(weights.to(device, dtype), response.to(device, dtype), margins)

    @property
    def channels(self) -> int:
        return self.weights.shape[-1] + sum(self.margins)

    def __call__(self, y: Tensor, views: slice = _ALL) -> Tensor:
        return filter_rows(pad(y * self.weights[views], self.margins), self.response).contiguous()

    def back(self, y: Tensor, views: slice = _ALL) -> Tensor:
        before, after = self.margins
        return filter_rows(y, self.response)[..., before:-after] * self.weights[views]

    def pairing(self, y: Tensor, part: Tensor) -> Tensor:
        return (self(y) * part).sum()


def extension(scan: Scan) -> tuple[int, int]:
    """Return the channels to add at each end, so that filtered views span the whole field."""
    shift = 2 * plain(scan.offset)
    return 1 + max(0, math.ceil(shift)), 1 + max(0, math.ceil(-shift))


def field_pixels(
    scan: Scan,
    grid: Grid,
    angles: Tensor,
    dtype: torch.dtype,
    middle: tuple[float, float] = (0.0, 0.0),
) -> Pixels:
    """Return the pixels in the scanned field, for a grid about `middle` and the filtered views."""
    x, y = (c.flatten() + at for c, at in zip(grid.coordinates(), middle, strict=True))
    target = (x**2 + y**2 <= field_radius(scan) ** 2).nonzero()[:, 0]
    pixels = pixel_table(scan, grid, x[target], y[target], angles, dtype)
    return pixels._replace(target=target, centre=extension(scan)[0] + pixels.centre)
