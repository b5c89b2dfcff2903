"""What the corrections share: each looks at a slice, and then shifts or masks samples."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchct._checks import result_dtype
from torchct._eager import eagerly
from torchct._findings import note
from torchct._parameters import measurement, weights_for
from torchct.corrections.filling import fill_masked
from torchct.kernels.threads import in_parallel
from torchct.noise.filters import median, padded, running_mean

_FEWEST = 24  # views and channels in which a defect can be told from the object
_MEDIAN_TO_DEVIATION = 1.4826
_STEPS_A_SAMPLE = 50
_LEAST_FOR_THREADS = 1 << 16  # samples of a slice; with fewer, threads only wait for the GIL


class Defect(NamedTuple):
    """What to subtract from a slice, and what to mask. Both broadcast to it."""

    shift: np.ndarray | float = 0.0
    bad: np.ndarray | bool = False


class Sinogram:
    """One slice's line integrals y (views, channels), and what several corrections ask of them."""

    def __init__(self, y: np.ndarray) -> None:
        self.y = y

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
        y, usable = corrected((self,), y, mask)
        return y, torch.ones_like(y, dtype=torch.bool) if usable is None else usable

    def _find(self, sinogram: Sinogram) -> Defect | None:
        raise NotImplementedError


@eagerly
def corrected(
    corrections: Sequence[Correction], y: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Apply corrections in turn, as each one's `forward` does. The mask may stay None."""
    data = measurement("The sinogram", y, finite=False)
    data, trust = weights_for(data, None if mask is None else mask != 0)
    usable = None if mask is None else trust > 0
    data = data if usable is None else fill_masked(data, usable)
    if min(data.shape[-2:]) < _FEWEST:
        return data.to(result_dtype(y)), usable
    planes = data.detach().cpu()[None].flatten(0, -3)
    masks = None if usable is None else usable.cpu().reshape(planes.shape)
    found: list[dict[Correction, Defect]] = [{} for _ in planes]

    def examine(first: int, last: int) -> None:
        for n in range(first, last):
            found[n] = _defects(corrections, planes[n], None if masks is None else masks[n])

    is_large = math.prod(planes.shape[1:]) >= _LEAST_FOR_THREADS
    in_parallel(examine, len(planes), planes.numel() * _STEPS_A_SAMPLE * is_large)
    for correction in corrections:
        if defects := {n: own[correction] for n, own in enumerate(found) if correction in own}:
            note("mended", correction._finding)
            data, usable = _without(defects, data, usable, correction._fills)
    return data.to(result_dtype(y)), usable


def _defects(
    corrections: Sequence[Correction], y: Tensor, usable: Tensor | None
) -> dict[Correction, Defect]:
    """Take one slice through all corrections while it is in the cache. They share its measures."""
    found, sinogram = {}, Sinogram(y.numpy())
    for correction in corrections:
        if (defect := correction._find(sinogram)) is not None:
            found[correction] = defect
            if correction is not corrections[-1]:
                y, usable = _without({0: defect}, y, usable, correction._fills)
                sinogram = Sinogram(y.numpy())
    return found


def _without(
    defects: Mapping[int, Defect], y: Tensor, usable: Tensor | None, fills: bool
) -> tuple[Tensor, Tensor | None]:
    """Shift and mask the slices with these numbers, and fill in what is masked if it `fills`."""
    planes = -1, *y.shape[-2:]
    if any(np.any(defect.shift) for defect in defects.values()):
        shifts = np.broadcast_arrays(*(np.atleast_2d(defect.shift) for defect in defects.values()))
        shift = torch.zeros(math.prod(y.shape[:-2]), *shifts[0].shape, dtype=y.dtype, device="cpu")
        shift[list(defects)] = torch.from_numpy(np.stack(shifts)).to(shift)
        y = y - shift.view(*y.shape[:-2], *shifts[0].shape).to(y.device)
    if any(np.any(defect.bad) for defect in defects.values()):
        sound = np.ones(y.shape, bool)
        for n, defect in defects.items():
            sound.reshape(planes)[n] = np.logical_not(defect.bad)
        kept = torch.from_numpy(sound).to(y.device)
        usable = kept if usable is None else kept & usable
    return fill_masked(y, usable) if fills and usable is not None else y, usable


def deviation(values: np.ndarray) -> float:
    """Return the standard deviation about 0, from the median so that outliers do not count."""
    return _MEDIAN_TO_DEVIATION * float(median(np.abs(values).ravel()))
