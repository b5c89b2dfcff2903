"""Judging an image by how well it predicts views that it was not made from."""

import math

import numpy as np
import torch
from torch import Tensor

from torchct.corrections.filling import fill_masked
from torchct.corrections.metal import metal_traces
from torchct.corrections.sinogram import deviation
from torchct.geometry.scans import Scan, detector_reach, fan_angles
from torchct.geometry.values import detached
from torchct.methods.open_regions import covered_arc
from torchct.operators.plans.redundancy import is_short_arc

FEWEST_VIEWS = 3
ENOUGH_VIEWS = 20  # With fewer, the one or two that are held out may mislead.
GUARDED_RUN = 3  # In a run this long, the middle view has no neighbour left in the data.

_EVERY = 8
_RUN = math.radians(4)
_FEWEST_RUNS = 3
_TAPERED = 0.2  # of the detector, since a residual that ends abruptly holds all frequencies
# Scatter, beam hardening and truncation lie below this (cycles a channel); no beta mends them.
_LOWEST_FREQUENCY = 0.02
_STRIPE_DEVIATIONS = 3
_SEED = 0x5EED_CAFE  # A simulated scan may hold the very noise that a usual seed gives.
_LOST_VARIANCE = 0.4  # The share of a sample's noise that interpolation averages away.


class HeldOut:
    """One run of views in eight, set aside from line integrals (slices, views, channels).

    Neighbouring views share their errors, and so may opposite ones. An image that has fitted those
    errors would predict them. So a run is some degrees wide, takes the opposite rays with it, and
    is scored only in its middle.

    By the Fourier slice theorem, the power of a view's residual times |frequency| is the image's
    squared error in that direction. The view's own noise adds the same for every image.

    Args:
        scan: the geometry of one slice, with its views in order.
        judged: the slices that are scored.
        turn: which eighth of the views is held out.
        longest: the most views of a run.
        target: what the judged slices' projections should be, if not their data.
        rebuilt: the judged slices' rays that were made from the others, and so predict nothing.

    Attributes:
        y, mask: the data to reconstruct from. The held views are masked and interpolated.
        share: the share of the views that is left.
        has_metal: whether some scored rays pass through metal.
    """

    def __init__(
        self,
        y: Tensor,
        mask: Tensor | None,
        scan: Scan,
        judged: slice,
        turn: int = 0,
        longest: float = math.inf,
        target: Tensor | None = None,
        rebuilt: Tensor | None = None,
    ) -> None:
        from scipy.signal.windows import tukey

        (views, channels), scan = scan.shape, detached(scan)
        if views < FEWEST_VIEWS:
            raise ValueError(f"Nothing can be chosen from {views} views. State method and beta.")
        runs = _runs(scan, turn, longest)
        left = torch.ones(views + 1, channels, dtype=torch.bool, device="cpu")
        self._left = left.scatter_(0, runs.flatten(0, 1), False)[:views].to(y.device)
        self.mask = self._left.expand_as(y) if mask is None else mask & self._left
        self.y = fill_masked(y.mT, self._left.T).mT.contiguous()
        self.share = self._left.float().mean().item()

        guard = (runs.shape[1] + 1) // 4
        scored = runs[:, guard : runs.shape[1] - guard].flatten(0, 1)
        self._scored = scored.clamp(max=views - 1).to(y.device)
        self._measured = self._at_scored(y[judged] if target is None else target).double()
        self._counted = self._exists = scored < views
        if mask is not None:
            self._counted = self._counted & self._at_scored(mask[judged])
        bends = np.diff(y[judged].mean(1).cpu().numpy(), 2) / 6**0.5
        self._largest_stripe = _STRIPE_DEVIATIONS * deviation(bends) if bends.size else 0.0

        taper = torch.from_numpy(tukey(channels + 2, _TAPERED)[1:-1])
        taper = taper if rebuilt is None else taper * ~self._at_scored(rebuilt)
        metal = metal_traces(self._measured)
        self._taper, self._on_metal = taper * ~metal, taper * metal
        self.has_metal, self._tolerated = bool(metal.any()), math.inf
        frequency = torch.fft.fftfreq(channels, dtype=torch.float64, device="cpu").abs()
        width = detector_reach(scan).sum().item()
        per_area = math.pi / channels / (math.pi * width**2 / 4)
        # On a short arc, the lowest frequencies are all that shows what FBP lacks.
        lowest = 0 if is_short_arc(scan) else _LOWEST_FREQUENCY
        self._gain = per_area * frequency * (frequency > lowest)

    def errors(self, projections: Tensor) -> Tensor:
        """Return each scored view's error, from the judged slices' projections, in 1/mm^2."""
        residual = self._residual(projections)
        errors = self._power(residual * self._taper)
        if not self.has_metal:
            return errors
        return errors + (self._power(residual * self._on_metal).mean() - self._tolerated).relu()

    def tolerate(self, projections: Tensor) -> None:
        """Count the rays through metal from now on, by as much as they fit worse than these.

        In full, metal's edges would ask for no smoothing. Left out, they could be smoothed away.
        """
        self._tolerated = self._power(self._residual(projections) * self._on_metal).mean().item()

    def _residual(self, projections: Tensor) -> Tensor:
        residual = self._at_scored(projections) - self._measured
        # A starved ray is masked because it reads too little, so less still is surely wrong.
        residual = residual.where(self._counted, residual.clamp(max=0) * self._exists)
        # A stripe is in every view, so a ring would pass for a good prediction.
        stripes = residual.mean(1, keepdim=True).clamp(-self._largest_stripe, self._largest_stripe)
        return residual - stripes * self._counted

    def _power(self, residual: Tensor) -> Tensor:
        return (torch.fft.fft(residual).abs().square() * self._gain).sum(-1).mean(0)

    def error_of_noise(self, weights: Tensor) -> float:
        """Return the mean error that the judged slices' own noise gives even the true image."""
        variances = (1 / self._at_scored(weights)).where(self._counted, 0).nan_to_num(posinf=0)
        return ((variances * self._taper**2).sum(-1).mean() * self._gain.sum()).item()

    def with_noise(self, weights: Tensor) -> Tensor:
        """Return `y` with as much noise in the held views as in the others.

        FBP reproduces the interpolated views, which are too quiet to show what smoothing gains.
        """
        generator = torch.Generator().manual_seed(_SEED)
        normal = torch.randn(self.y.shape, generator=generator, device="cpu").to(self.y)
        deviations = (_LOST_VARIANCE / weights).sqrt().nan_to_num(posinf=0)
        return self.y + normal * deviations * ~self._left

    def stand_ins(self) -> Tensor:
        """Return how many views each sample stands for: a held one's part goes to its neighbours.

        FBP of the data times this is FBP of the views that are left.
        """
        left, counts = self._left.cpu(), torch.zeros(self._left.shape, device="cpu")
        views = torch.arange(len(left), device="cpu")[:, None]
        before = views.where(left, -1).cummax(0).values
        after = views.where(left, len(left)).flip(0).cummin(0).values.flip(0)
        for nearest in before.where(before >= 0, after), after.where(after < len(left), before):
            counts.scatter_add_(0, nearest, torch.full_like(counts, 0.5))
        return counts

    def _at_scored(self, samples: Tensor) -> Tensor:
        return samples.gather(1, self._scored.expand(len(samples), -1, -1)).cpu()


def _runs(scan: Scan, turn: int, longest: float) -> Tensor:
    """Return each held sample's view, (runs, length, channels); `views` if there is none."""
    views, arc = len(scan.angles), covered_arc(scan)
    step = arc / views
    length = max(1, int(min(round(_RUN / step), views // (_EVERY * _FEWEST_RUNS), longest)))
    # To hold out whole lines, a run keeps one direction across the fan and recurs half a turn on.
    follows_lines = length >= GUARDED_RUN and arc > math.pi + _RUN
    cycle = math.pi if follows_lines else arc
    period = cycle / max(1, round(cycle / (_EVERY * length * step)))
    count = math.ceil(arc / period - 1e-6)
    middles = period * (torch.arange(count, device="cpu") + (0.5 + turn / _EVERY) % 1)
    wanted = middles[:, None] + fan_angles(scan) * follows_lines

    angles = (scan.angles - scan.angles[0]) % math.tau
    is_closed, along = scan.full_circle, torch.arange(length, device="cpu")[:, None]
    first = wanted - (length / 2 - 0.5) * step - step / 2
    found = torch.searchsorted(angles.cummax(0).values, first % math.tau if is_closed else first)
    if is_closed:
        return (found[:, None] + along) % views
    if not follows_lines:
        found = found.clamp(max=views - length)
    found = torch.where((wanted < 0) | (wanted > arc), views, found)
    runs = (found[:, None] + along).clamp(max=views)
    return runs[(runs < views).flatten(1).any(1)]
