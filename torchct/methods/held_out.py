"""Judging an image by how well it predicts views that it was not made from."""

import math

import numpy as np
import torch
from torch import Tensor

from torchct.corrections.correction import deviation
from torchct.corrections.filling import fill_masked
from torchct.corrections.metal import metal_trace
from torchct.geometry.scans import Scan, detector_reach

_EVERY = 8
FEWEST_VIEWS = 3
ENOUGH_VIEWS = 20  # with fewer, the one or two that are held out may mislead
_TAPERED = 0.2  # of the detector, since a residual that ends abruptly holds all frequencies
# In cycles a channel. Scatter, beam hardening and truncation lie below, and no method mends them.
_LOWEST_FREQUENCY = 0.02
_STRIPE_DEVIATIONS = 3


class HeldOut:
    """One view in eight of line integrals (slices, views, channels), views in order, set aside.

    By the Fourier slice theorem, the power of a view's residual times |frequency| is the image's
    squared error in that direction. The view's own noise adds the same for every image. Each `turn`
    holds out other views.

    Attributes:
        y, mask: the data to reconstruct from. The held views are masked and interpolated.
        share: of the views that are left.
    """

    def __init__(
        self, y: Tensor, mask: Tensor | None, scan: Scan, judged: slice, turn: int = 0
    ) -> None:
        from scipy.signal.windows import tukey

        views, channels = scan.shape
        if views < FEWEST_VIEWS:
            raise ValueError(f"Nothing can be chosen from {views} views. State method and beta.")
        usable = torch.ones_like(y, dtype=torch.bool) if mask is None else mask
        self._held = held = slice(
            (min(_EVERY, views) // 2 + turn) % min(_EVERY, views), None, _EVERY
        )
        self.mask = usable.clone()
        self.mask[:, held] = False
        self.y = fill_masked(y, self.mask)
        self.share = 1 - len(range(views)[held]) / views

        planes = y[judged].cpu().numpy()
        # The edges of metal would outweigh all else, and ask for no smoothing.
        clear = ~np.stack([metal_trace(plane[held]) for plane in planes])
        self._measured = y[judged, held].cpu().double()
        self._counted = usable[judged, held].cpu() & torch.from_numpy(clear)
        bends = np.diff(planes.mean(1), 2) / 6**0.5
        self._largest_stripe = _STRIPE_DEVIATIONS * deviation(bends) if bends.size else 0.0

        self._taper = torch.from_numpy(tukey(channels + 2, _TAPERED)[1:-1])
        frequency = torch.fft.fftfreq(channels, dtype=torch.float64, device="cpu").abs()
        width = detector_reach(scan).sum().item()
        per_area = math.pi / channels / (math.pi * width**2 / 4)
        self._gain = per_area * frequency * (frequency > _LOWEST_FREQUENCY)

    def errors(self, projections: Tensor) -> Tensor:
        """One for each held view, of the judged slices' projections: a mean square in 1/mm^2."""
        residual = (projections[:, self._held].cpu() - self._measured) * self._counted
        # A stripe is in every view, so a ring would pass for a good prediction.
        stripes = residual.mean(1, keepdim=True).clamp(-self._largest_stripe, self._largest_stripe)
        spectra = torch.fft.fft((residual - stripes) * self._counted * self._taper)
        return (spectra.abs().square() * self._gain).sum(-1).mean(0)
