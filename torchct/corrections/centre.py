"""The centre of rotation, from the data."""

import math

import numpy as np
from torch import Tensor

from torchct._parameters import measurement
from torchct.geometry.coverage import Coverage
from torchct.geometry.scans import (
    Scan,
    rays_at,
)

_VIEWS_COMPARED = 48
_BLUR = 1.5  # channels; without it, interpolation would favour the offsets that average most noise
_WORST_MISMATCH = 0.3  # of the sinogram's own variance


def find_offset(y: Tensor, scan: Scan) -> float:
    """The `offset`, in channels, at which opposite rays of y (views, channels) agree best.

    The scan's own offset is ignored. It needs half a turn, and searches the middle 70% of the
    detector.
    """
    from scipy.ndimage import gaussian_filter1d
    from scipy.optimize import minimize_scalar

    y = measurement("The sinogram", y)
    if y.shape != scan.shape:
        raise ValueError(f"Give one sinogram of shape {scan.shape}, not {tuple(y.shape)}.")
    coverage = Coverage.of(scan.angles, math.tau)
    angles, kept = np.unique(coverage.positions.numpy().round(6), return_index=True)
    data = gaussian_filter1d(y.detach().cpu().double().numpy()[kept], _BLUR, mode="nearest")
    if len(angles) < 3:
        raise ValueError("Too few views to find the centre of rotation. State geometry.offset.")
    step, channels = np.median(np.diff(angles)), np.arange(scan.channels)
    if coverage.closed:
        angles, data = np.r_[angles, angles[0] + math.tau], np.r_[data, data[:1]]
    # A scan of just half a turn meets itself only half a step beyond its first and last views.
    low, high = angles[0] - 0.75 * step, angles[-1] + 0.75 * step
    overlap = math.pi if coverage.closed else max(high - low - math.pi, 0)
    views = low + step / 4 + np.linspace(0, max(overlap - step / 2, 0), _VIEWS_COMPARED)[:, None]

    def sample(angle: np.ndarray, channel: np.ndarray) -> np.ndarray:
        v = np.clip(np.searchsorted(angles, angle) - 1, 0, len(angles) - 2)
        c = np.clip(channel.astype(int), 0, scan.channels - 2)
        early, late = (
            data[k, c] + (channel - c) * (data[k, c + 1] - data[k, c]) for k in (v, v + 1)
        )
        return early + (late - early) * (angle - angles[v]) / (angles[v + 1] - angles[v])

    own = sample(views, channels)

    def mismatch(offset: float) -> float:
        places = scan.channel_positions() + (offset - scan.offset) * scan.channel_pitch
        opposite = views + math.pi - 2 * rays_at(scan, places)[0].numpy()
        opposite = low + (opposite - low) % math.tau
        mirrored = scan.channels - 1 - 2 * offset - channels
        both = (opposite <= high) & (mirrored >= 0) & (mirrored <= scan.channels - 1)
        if both.sum() < scan.channels / 4:
            return math.inf
        other = sample(opposite, mirrored)[both]
        return np.mean((own[both] - other) ** 2) / (own[both].var() + other.var() + 1e-30)

    candidates = np.linspace(-0.35, 0.35, 71) * scan.channels
    best, spacing = min(candidates, key=mismatch), candidates[1] - candidates[0]
    if not (mismatch(best) < _WORST_MISMATCH and own.var() > 0):
        raise ValueError(
            "Opposite views agree for no centre of rotation. Check the angles, which must span half"
            " a turn, or state geometry.offset."
        )
    bounds = best - spacing, best + spacing
    return float(minimize_scalar(mismatch, bounds=bounds, options={"xatol": 0.005}).x)
