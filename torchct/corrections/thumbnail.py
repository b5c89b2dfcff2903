"""A slice with its rays binned, which is quick to reconstruct and shows what is broad."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchct._findings import muted
from torchct.geometry.scans import Scan, rays_at
from torchct.operators.fbp import FBP
from torchct.operators.plans.redundancy import field_radius, ray_weights

_PIXELS, _VIEWS_A_TURN = 144, 360
_DEGREES, _HARMONICS = 12, 6


class Thumbnail:
    """Bins sinograms (..., views, channels) of a scan whose views are in order."""

    def __init__(self, scan: Scan) -> None:
        angles = np.unwrap(scan.angles.numpy())
        views = min(len(angles), math.ceil(_VIEWS_A_TURN * np.ptp(angles) / math.tau))
        self._views = len(angles) // max(views, 1)
        self._channels = size = max(1, scan.channels // _PIXELS)
        self.scan = replace(
            scan,
            angles=self._over_views(torch.from_numpy(angles)[:, None])[:, 0],
            channels=scan.channels // size,
            channel_pitch=scan.channel_pitch * size,
            offset=(scan.offset - scan.channels % size / 2) / size,
        )
        self.grid = self.scan.default_grid(min(self.scan.channels, _PIXELS))
        self.in_field = torch.hypot(*self.grid.coordinates()) < field_radius(self.scan)

    def __call__(self, y: Tensor) -> Tensor:
        return self._over_views(y).unfold(-1, self._channels, self._channels).mean(-1)

    @muted()
    def image(self, binned: Tensor) -> Tensor:
        return FBP(self.scan, self.grid, "hann", min(1, _PIXELS / self.scan.channels))(binned)

    def inconsistency(self, binned: Tensor) -> Tensor:
        """Return (..., count) sums that are 0 for the line integrals of any object in the field.

        The moment of degree n across a parallel view holds no harmonic of the angle above n. These
        are Helgason's and Ludwig's conditions.
        """
        scan, positions = self.scan, self.scan.channel_positions()
        turn, s = rays_at(scan, positions)
        widths = torch.gradient(s)[0].abs() / field_radius(scan)
        legendre = np.polynomial.legendre.legvander(s.numpy() / field_radius(scan), _DEGREES)
        across = torch.from_numpy(legendre * np.sqrt(np.arange(_DEGREES + 1) + 0.5))
        most = min(_DEGREES + 2 * _HARMONICS, len(scan.angles) // 4)
        m, n = torch.arange(most + 1)[:, None], torch.arange(_DEGREES + 1)
        weighted = binned.double() * ray_weights(scan)
        harmonics = (m * scan.angles).cos() @ weighted + 1j * ((m * scan.angles).sin() @ weighted)
        moments = (harmonics * (-1j * m * turn).exp() * widths) @ across.to(harmonics)
        is_barred = (m > n) & (m <= n + 2 * _HARMONICS) & ((m - n) % 2 == 0)
        return torch.view_as_real(moments[..., is_barred]).flatten(-2)

    def _over_views(self, y: Tensor) -> Tensor:
        """Average groups of views. The last takes those that are left over."""
        first = (y.shape[-2] // self._views - 1) * self._views
        groups = y[..., :first, :].unflatten(-2, (-1, self._views)).mean(-2)
        return torch.cat([groups, y[..., first:, :].mean(-2, keepdim=True)], -2)


def object_in(image: Tensor) -> tuple[Tensor, float]:
    """Return the pixels above half the object's typical attenuation, and that attenuation."""
    planes = image.reshape(-1, 1, *image.shape[-2:])
    smooth = torch.nn.functional.avg_pool2d(planes, 5, 1, 2).view(image.shape)
    level = smooth[smooth >= smooth.mean().minimum(smooth.max())].median().item()
    return smooth >= min(level / 2, level), level
