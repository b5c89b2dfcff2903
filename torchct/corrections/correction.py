"""What the corrections share: each looks at a slice, and then shifts or masks samples."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchct._checks import result_dtype
from torchct._eager import eagerly
from torchct._findings import note
from torchct._parameters import measurement
from torchct.corrections.filling import fill_masked, filled

_FEWEST = 24  # views and channels in which a defect can be told from the object
_MEDIAN_TO_DEVIATION = 1.4826


class Defect(NamedTuple):
    """What to subtract from a slice, and what to mask. Both broadcast to it."""

    shift: np.ndarray | float = 0.0
    bad: np.ndarray | bool = False


class Correction(nn.Module):
    """Looks at each slice alone with `_find`, and then shifts or masks what that names."""

    _finding: str
    _fills = True

    def __init__(self, force: bool = False) -> None:
        super().__init__()
        self.force = force

    @eagerly
    def forward(self, y: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Mend each slice by itself. Gradients pass to y, with what was found held still.

        Masked samples are interpolated, except by `StarvedRays`.

        Args:
            y: line integrals (..., views, channels), with the views in order of angle.
            mask: False where a sample is already known to be unusable; it broadcasts to y.

        Returns:
            The mended y, and a mask of its shape that is False where a sample should get weight 0.
        """
        data = measurement("The sinogram", y, finite=False)
        data, trust = filled(data, None if mask is None else mask != 0)
        usable = trust > 0
        shape = data.shape[-2:]
        planes = data.detach().cpu()[None].flatten(0, -3).numpy()
        found = [self._find(plane) for plane in planes if min(shape) >= _FEWEST]
        if not any(defect is not None for defect in found):
            return data.to(result_dtype(y)), usable
        note("mended", self._finding)
        shift, bad = (
            torch.from_numpy(np.stack([np.broadcast_to(part, shape) for part in parts]))
            for parts in zip(*(defect or Defect() for defect in found), strict=True)
        )
        usable = usable & ~bad.view(data.shape).to(y.device)
        data = data - shift.view(data.shape).to(data)
        if self._fills and not usable.all():
            data = fill_masked(data, usable)
        return data.to(result_dtype(y)), usable

    def _find(self, y: np.ndarray) -> Defect | None:
        raise NotImplementedError


def running_median(values: np.ndarray, width: int) -> np.ndarray:
    """Return the running median along the last axis, which is mirrored at its ends."""
    from scipy.ndimage import median_filter

    half = width // 2
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(half, half)], "reflect")
    # scipy has a far faster path for one axis.
    return median_filter(padded.ravel(), width).reshape(padded.shape)[..., half:-half]


def deviation(values: np.ndarray) -> float:
    """Return the standard deviation about 0, from the median so that outliers do not count."""
    return _MEDIAN_TO_DEVIATION * float(np.median(np.abs(values)))


def roughness(y: np.ndarray) -> np.ndarray:
    """Return the local deviation of the noise and the object's finest detail, at each sample."""
    from scipy.ndimage import uniform_filter

    bends = np.pad(np.diff(y, 2), [(0, 0), (1, 1)], "edge")
    # Outliers hardly move a mean of roots. For normal noise it is 1.287 sqrt(sigma).
    return (uniform_filter(np.sqrt(np.abs(bends)), (9, 21)) / 1.287) ** 2
