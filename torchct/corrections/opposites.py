"""How well a sinogram agrees with itself where a scan measures the same line twice."""

import math

import numpy as np

from torchct.geometry.coverage import Coverage
from torchct.geometry.scans import Scan, rays_at

_BLUR = 1.5  # channels; without it, interpolation would favour the offsets that average most noise
_FEWEST_SHARED = 0.04  # of the channels, on a whole turn; on less, a quarter


class Opposites:
    """The opposite rays of a sinogram (views, channels) whose offset is not yet known.

    Attributes:
        jitter: the mean square difference of neighbouring views, which is noise and fine detail.
        movement: that of any two views.
        variance: of all samples.
    """

    def __init__(self, y: np.ndarray, scan: Scan) -> None:
        from scipy.ndimage import gaussian_filter1d

        coverage = Coverage.of(scan.angles, math.tau)
        angles, kept = np.unique(coverage.positions.numpy().round(6), return_index=True)
        if len(angles) < 3:
            raise ValueError("Too few views to find the centre of rotation. State geometry.offset.")
        data = gaussian_filter1d(y[kept], _BLUR, mode="nearest")
        self.jitter = float(np.mean(np.diff(data, axis=0) ** 2))
        self.movement, self.variance = 2 * float(data.var(0).mean()), float(data.var())
        self.closed, self._scan, self._count = coverage.closed, scan, len(angles)
        self._step = float(np.median(np.diff(angles)))
        if self.closed:
            angles, data = np.r_[angles, angles[0] + math.tau], np.r_[data, data[:1]]
        self._angles, self._data = angles, data
        # A scan of just half a turn meets itself only half a step beyond its first and last views.
        self._low, self._high = angles[0] - 0.75 * self._step, angles[-1] + 0.75 * self._step
        self._overlap = math.pi if self.closed else max(self._high - self._low - math.pi, 0)

    @property
    def views(self) -> int:
        """The number of views that have an opposite."""
        return max(1, round(self._overlap / self._step))

    def pairs(self, offset: float, most_views: int, stride: int = 1) -> np.ndarray:
        """Return both readings (2, lines) of every `stride`th channel, or none if few overlap."""
        scan, count = self._scan, min(self.views, most_views)
        span = max(self._overlap - self._step / 2, 0)
        views = self._low + self._step / 4 + np.linspace(0, span, count)[:, None]
        channels = np.arange(0, scan.channels, stride)
        places = scan.channel_positions()[::stride] + (offset - scan.offset) * scan.channel_pitch
        opposite = views + math.pi - 2 * rays_at(scan, places)[0].numpy()
        opposite = self._low + (opposite - self._low) % math.tau
        mirrored = scan.channels - 1 - 2 * offset - channels
        both = (opposite <= self._high) & (mirrored >= 0) & (mirrored <= scan.channels - 1)
        if both.any(0).mean() < (_FEWEST_SHARED if self.closed else 0.25):
            return np.empty((2, 0))
        return np.stack([self._at(views, channels)[both], self._at(opposite, mirrored)[both]])

    def independent(self, lines: int) -> float:
        """Return how many of these lines still have independent noise after the blur."""
        return lines / (2 * math.sqrt(math.pi) * _BLUR)

    def _at(self, angle: np.ndarray, channel: np.ndarray) -> np.ndarray:
        angles, data = self._angles, self._data
        v = np.clip(np.searchsorted(angles, angle) - 1, 0, len(angles) - 2)
        c = np.clip(channel.astype(int), 0, data.shape[1] - 2)
        early, late = (
            data[k, c] + (channel - c) * (data[k, c + 1] - data[k, c]) for k in (v, v + 1)
        )
        return early + (late - early) * (angle - angles[v]) / (angles[v + 1] - angles[v])
