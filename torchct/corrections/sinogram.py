"""One slice as the corrections see it, and what they find in it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchct.geometry.scans import Scan
from torchct.noise.filters import median, padded, running_mean

_MEDIAN_TO_DEVIATION = 1.4826
_NOTABLE = 0.1  # of a slice's largest shift


class Defect(NamedTuple):
    """What is wrong with a slice. Each part broadcasts to it.

    Attributes:
        shift: what to subtract.
        bad: what to mask.
        sure: those of the bad samples that no object could give.
        unsure: what is left alone, since the data cannot tell it from the object.
    """

    shift: np.ndarray | float = 0.0
    bad: np.ndarray | bool = False
    sure: np.ndarray | bool = False
    unsure: np.ndarray | bool = False

    @property
    def shifted(self) -> np.ndarray:
        """Where the shift is large enough to speak of."""
        sizes = np.abs(np.atleast_2d(self.shift))
        return sizes > _NOTABLE * sizes.max()


class Sinogram:
    """One slice's line integrals y (views, channels), and what several corrections ask of them.

    Attributes:
        axis: the channel on which the axis of rotation falls, if that is known.
        speed: the most channels by which a point of the field moves from one view to the next.
        short_scan: its geometry, if that is known to be less than a whole turn.
    """

    def __init__(
        self,
        y: np.ndarray,
        axis: float | None = None,
        speed: float | None = None,
        short_scan: Scan | None = None,
    ) -> None:
        self.y, self.axis, self.short_scan = y, axis, short_scan
        self.speed = speed or np.pi * y.shape[1] / len(y)  # That of a whole turn.

    @cached_property
    def bends(self) -> np.ndarray:
        """The second differences along the channels."""
        return np.diff(self.y, 2)

    @cached_property
    def roughness(self) -> np.ndarray:
        """The local deviation of the noise and the object's finest detail, at each sample."""
        roots = padded(self.bends, 1, "edge")
        np.sqrt(np.abs(roots, out=roots), out=roots)
        # Outliers hardly move a mean of roots. For normal noise it is 1.287 sqrt(sigma).
        return (running_mean(roots, 9, 21) / 1.287) ** 2


def deviation(values: np.ndarray) -> float:
    """Return the standard deviation about 0, from the median so that outliers do not count."""
    return _MEDIAN_TO_DEVIATION * float(median(np.abs(values).ravel()))
