"""What the corrections share: each looks at a slice, and then shifts or masks samples."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchct._checks import result_dtype
from torchct._eager import eagerly
from torchct._extents import Extent, Place
from torchct._findings import note
from torchct._parameters import measurement, weights_for
from torchct.corrections.consistency import vetted
from torchct.corrections.filling import fill_masked
from torchct.corrections.sinogram import Defect, Sinogram
from torchct.kernels.threads import in_parallel

FEWEST = 24  # views and channels in which a defect can be told from the object
_STEPS_A_SAMPLE = 50
_LEAST_FOR_THREADS = 1 << 16  # samples of a slice; with fewer, threads only wait for the GIL

# Makes the sinogram of the slice with this number, with what is known of its geometry.
Described = Callable[[np.ndarray, int], Sinogram]


class Correction(nn.Module):
    """Looks at each slice alone with `_find`, and then shifts or masks what that names.

    Its `_finding` counts each `_thing` that it changed, and `_if_unsure` each that it left.
    """

    _finding: str
    _if_unsure: str
    _thing = "cell"
    _fills = True
    _is_vetted = False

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
        y, usable = corrected((self,), y, mask, Place())
        return y, torch.ones_like(y, dtype=torch.bool) if usable is None else usable

    def _find(self, sinogram: Sinogram) -> Defect | None:
        raise NotImplementedError


@eagerly
def corrected(
    corrections: Sequence[Correction],
    y: Tensor,
    mask: Tensor | None,
    place: Place,
    described: Described = lambda y, _: Sinogram(y),
) -> tuple[Tensor, Tensor | None]:
    """Apply corrections in turn, as each one's `forward` does. The mask may stay None."""
    data = measurement("The sinogram", y, finite=False)
    data, trust = weights_for(data, None if mask is None else mask != 0)
    usable = None if mask is None else trust > 0
    data = data if usable is None else fill_masked(data, usable)
    if min(data.shape[-2:]) < FEWEST:
        return data.to(result_dtype(y)), usable
    planes = data.detach().cpu()[None].flatten(0, -3)
    masks = None if usable is None else usable.cpu().reshape(planes.shape)
    found: list[dict[Correction, Defect]] = [{} for _ in planes]

    def examine(first: int, last: int) -> None:
        for n in range(first, last):
            own_mask = None if masks is None else masks[n]
            found[n] = _defects(corrections, described(planes[n].numpy(), n), own_mask)

    is_large = math.prod(planes.shape[1:]) >= _LEAST_FOR_THREADS
    in_parallel(examine, len(planes), planes.numel() * _STEPS_A_SAMPLE * is_large)
    for correction in corrections:
        if defects := {n: own[correction] for n, own in enumerate(found) if correction in own}:
            _report(correction, defects, planes.shape[1:], place)
            data, usable = _without(defects, data, usable, correction._fills)
    return data.to(result_dtype(y)), usable


def _defects(
    corrections: Sequence[Correction], sinogram: Sinogram, usable: Tensor | None
) -> dict[Correction, Defect]:
    """Take one slice through all corrections while it is in the cache. They share its measures."""
    found, y = {}, torch.from_numpy(sinogram.y)
    for correction in corrections:
        if (defect := correction._find(sinogram)) is None:
            continue
        is_vetted = correction._is_vetted and not correction.force
        found[correction] = defect = vetted(defect, sinogram) if is_vetted else defect
        if correction is not corrections[-1] and (np.any(defect.shift) or np.any(defect.bad)):
            y, usable = _without({0: defect}, y, usable, correction._fills)
            sinogram = Sinogram(y.numpy(), sinogram.axis, sinogram.speed, sinogram.short_scan)
    return found


def _report(
    correction: Correction, defects: Mapping[int, Defect], shape: Sequence[int], place: Place
) -> None:
    for n, defect in defects.items():
        row, thing = place.moved(n), correction._thing
        size = float(np.abs(defect.shift).max())
        changed = defect.shifted | defect.bad
        if (gone := changed & np.logical_not(defect.unsure)).any():
            changed = gone
        if changed.any():
            extent = Extent.of(thing, np.broadcast_to(changed, shape)[None], row, size)
            note("mended", correction._finding, extent)
        if np.any(defect.unsure):
            extent = Extent.of(thing, np.broadcast_to(defect.unsure, shape)[None], row)
            note("found", correction._if_unsure, extent)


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
