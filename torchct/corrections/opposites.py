"""How well a sinogram agrees with itself where a scan measures the same line twice."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchct.geometry.coverage import Coverage
from torchct.geometry.scans import Scan, rays_at
from torchct.kernels.threads import in_parallel
from torchct.noise.filters import filtered

_BLUR = 1.5  # channels; without it, interpolation would favour the offsets that average most noise
_FEWEST_SHARED = 0.04  # of the channels, on a whole turn; on less, a quarter


class Agreement(NamedTuple):
    """How many lines were compared, their mean square difference, and both readings' variance."""

    lines: int
    mismatch: float
    variance: float


class Opposites:
    """The opposite rays of a sinogram (views, channels) whose offset is not yet known.

    Attributes:
        jitter: the mean square difference of neighbouring views, which is noise and fine detail.
        movement: that of any two views.
        variance: of all samples.
    """

    def __init__(self, y: np.ndarray, scan: Scan) -> None:
        coverage = Coverage.of(scan.angles, math.tau)
        angles, kept = np.unique(coverage.positions.numpy().round(6), return_index=True)
        if len(angles) < 3:
            raise ValueError("Too few views to find the centre of rotation. State geometry.offset.")
        bell = np.exp(-0.5 * (np.arange(-4 * _BLUR, 4 * _BLUR + 1) / _BLUR) ** 2)
        rows = np.r_[kept, kept[0]] if coverage.closed else kept
        self._data = np.ascontiguousarray(filtered(y[rows], bell / bell.sum(), -1, "edge"))
        data = self._data[: len(kept)]
        self.jitter = float(np.square(steps := np.diff(data, axis=0), out=steps).mean())
        self.movement = 2 * float(data.var(0).mean())
        self.variance = self.movement / 2 + float(data.mean(0).var())
        self.closed, self._scan = coverage.closed, scan
        self._places = scan.channel_positions().numpy()
        self._step = float(np.median(np.diff(angles)))
        self._angles = angles = np.r_[angles, angles[0] + math.tau] if self.closed else angles
        # A scan of just half a turn meets itself only half a step beyond its first and last views.
        self._low, self._high = angles[0] - 0.75 * self._step, angles[-1] + 0.75 * self._step
        self._overlap = math.pi if self.closed else max(self._high - self._low - math.pi, 0)

    @property
    def views(self) -> int:
        """The number of views that have an opposite."""
        return max(1, round(self._overlap / self._step))

    def compared(self, offset: float, most_views: int, stride: int = 1) -> Agreement:
        """Compare every `stride`th channel with its opposite. If few have one, no line counts."""
        from torchct.kernels.opposites import compare_opposites

        scan, count = self._scan, min(self.views, most_views)
        span = max(self._overlap - self._step / 2, 0)
        views = self._low + self._step / 4 + np.arange(count) * (span / max(count - 1, 1))
        places = self._places[::stride] + (offset - scan.offset) * scan.channel_pitch
        turns = (math.pi - 2 * rays_at(scan, torch.from_numpy(places))[0].numpy()) % math.tau
        sums, is_shared = np.empty((count, 5)), np.zeros(len(turns), bool)
        data = self._data, self._angles, (self._low, self._high)
        rays = turns, float(scan.channels - 1 - 2 * offset), stride

        def job(first: int, last: int) -> None:
            compare_opposites(*data, views[first:last], *rays, sums[first:last], is_shared)

        in_parallel(job, count, count * len(turns))
        if np.count_nonzero(is_shared) / len(turns) < (_FEWEST_SHARED if self.closed else 0.25):
            return Agreement(0, math.nan, math.nan)
        lines, *totals = sums.sum(0).tolist()
        own, other, squares, mismatch = (total / lines for total in totals)
        return Agreement(int(lines), mismatch, max(squares - own**2 - other**2, 0))

    def independent(self, lines: int) -> float:
        """Return how many of these lines still have independent noise after the blur."""
        return lines / (2 * math.sqrt(math.pi) * _BLUR)
