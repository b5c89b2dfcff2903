"""The centre of rotation, from the data."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchct._parameters import measurement
from torchct.corrections.moments import Moments
from torchct.corrections.opposites import Opposites
from torchct.geometry.scans import ParallelBeam, Scan

_COARSE_VIEWS, _COARSE_CHANNELS = 32, 256
_TURNING = 1.2
_NONE_SHARED = 3.0  # worse than any mismatch
_WORST_MISMATCH = 0.3  # of the variance of the lines that are compared
# Beam hardening and an uneven air level move a centre of mass by about this many channels.
_MOMENT_BIAS = 0.5

NO_CENTRE = (
    "Opposite views agree for no centre of rotation. Check the angles, which must span half a turn,"
    " or state geometry.offset."
)


@dataclass(frozen=True)
class Centre:
    """The offset in channels, its standard error, and how well opposite rays agree there.

    Attributes:
        mismatch: their mean square difference.
        jitter, movement, variance: as for `Opposites`.
        is_sound: whether the mismatch is small beside the rays' own variance.
    """

    offset: float
    error: float
    mismatch: float
    jitter: float
    movement: float
    variance: float
    is_sound: bool

    @property
    def shows_turning(self) -> bool:
        """Whether the views differ by more than their noise. A round object's fit any angles."""
        return self.movement > _TURNING * self.jitter + 1e-5 * self.variance

    @property
    def is_misfit(self) -> bool:
        """Whether the mismatch is far more than noise, sparse views and uneven cells explain."""
        return self.mismatch > 4 * self.jitter + 0.05 * self.movement + 2e-3 * self.variance


def find_offset(y: Tensor, scan: Scan) -> float:
    """The scan's `offset`, in channels, at which opposite rays agree best.

    It needs half a turn, and searches the middle 70% of the detector; with a whole turn, nearly
    all of it. A parallel scan of less than a whole turn also goes by the point about which the
    centre of mass swings.

    Args:
        y: the line integrals of one slice, (views, channels).
        scan: a fan or a parallel beam, whose own offset is ignored.

    Raises:
        ValueError: if they agree at no offset.
    """
    centre = find_centre(y, scan)
    if not centre.is_sound:
        raise ValueError(NO_CENTRE)
    return centre.offset


def find_centre(y: Tensor, scan: Scan, roughly: bool = False) -> Centre:
    """Find the centre of rotation from all views, or `roughly` from a few."""
    from scipy.optimize import minimize_scalar

    y = measurement("The sinogram", y)
    if y.shape != scan.shape:
        raise ValueError(f"Give one sinogram of shape {scan.shape}, not {tuple(y.shape)}.")
    data = y.detach().cpu().double().numpy()
    rays = Opposites(data, scan)
    most = _COARSE_VIEWS if roughly else rays.views

    def share(offset: float, views: int, stride: int = 1) -> float:
        lines, mismatch, variance = rays.compared(offset, views, stride)
        if not lines:
            return _NONE_SHARED
        floor = 1e-3 * rays.variance + 1e-30  # or air would match air
        return min((mismatch + floor) / (variance + floor), 2)

    reach, stride = 48 if rays.closed else 35, -(-scan.channels // _COARSE_CHANNELS)
    spacing = scan.channels / 100
    candidates = np.arange(-reach, reach + 1) * spacing
    is_open = isinstance(scan, ParallelBeam) and not rays.closed
    moments = Moments.of(data) if is_open else None
    swing, scatter = moments.offset(scan.angles.numpy()) if moments else (0.0, math.inf)
    # In the one view that half a turn compares, a feature can match another's mirror image.
    is_near = np.abs(candidates - swing) < 5 * spacing + 4 * scatter
    candidates = candidates[is_near] if is_near.any() else candidates
    best = min(candidates, key=lambda offset: share(offset, _COARSE_VIEWS, stride))
    if share(best, _COARSE_VIEWS, stride) == _NONE_SHARED:
        raise ValueError(NO_CENTRE)
    for views, width, tolerance in (_COARSE_VIEWS, spacing, 0.05), (most, 0.5, 0.01):
        bounds, options = (best - width, best + width), {"xatol": tolerance}
        best = float(minimize_scalar(share, bounds=bounds, args=(views,), options=options).x)
    mismatch, error = _mismatch_and_error(rays, best, most)
    is_sound = bool(share(best, _COARSE_VIEWS) < _WORST_MISMATCH)
    if moments:
        own = math.hypot(scatter, _MOMENT_BIAS)
        # Views that are far apart extrapolate badly, which their own residual does not show.
        if mismatch > 0.01 * rays.movement:
            error = max(error, abs(swing - best))
        weight = error**2 / (error**2 + own**2)
        best, error = best + weight * (swing - best), error * math.sqrt(1 - weight)
    return Centre(best, error, mismatch, rays.jitter, rays.movement, rays.variance, is_sound)


def _mismatch_and_error(rays: Opposites, offset: float, views: int) -> tuple[float, float]:
    """Return the mean square mismatch of opposite rays, and the offset's standard error.

    The error is how far the offset must move to add as much mismatch as one line's noise adds.
    """
    width = 2.0  # wider than the blur, so that the noise's own bumps do not count as a valley
    near = [rays.compared(offset + n * width, views) for n in (-1, 0, 1)]
    before, least, after = (agreement.mismatch for agreement in near)
    rise = np.nanmean([before, after, least]) - least
    lines = max(rays.independent(near[1].lines), 1)
    error = width * math.sqrt(least / (1.5 * rise * lines)) if rise > 0 else 1e3
    return least, error
