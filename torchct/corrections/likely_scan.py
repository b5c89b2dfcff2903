"""The geometry that a sinogram most likely has, if none is given. Lengths are in channels."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchct.corrections.centre import find_centre
from torchct.corrections.opposites import Opposites
from torchct.geometry.scans import FanBeam, ParallelBeam, Scan

_WIDEST_FAN, _VIEWS_COMPARED = 0.6, 64  # The first is the tangent of half the fan angle.


def likely_scan(y: Tensor) -> Scan | None:
    """Return a whole turn of a fan, or half a turn of parallel rays, if opposite rays agree."""
    for guess in _whole_turn, lambda y: ParallelBeam(len(y), y.shape[1], 1.0):
        with suppress(ValueError):  # No centre fits.
            centre = find_centre(y, scan := guess(y), roughly=True)
            if centre.is_sound and not centre.is_misfit:
                return replace(scan, offset=centre.offset)
    return None


def _whole_turn(y: Tensor) -> Scan:
    """Find the fan's width, which is next to 0 for parallel rays, and which way it turns."""
    from scipy.optimize import minimize_scalar

    (views, channels), data = y.shape, y.double().numpy()
    angles = torch.arange(views, dtype=torch.float64, device="cpu") * (math.tau / views)

    def fan(spread: float) -> Scan:
        far = channels / 2 / max(abs(spread), 1e-4)
        return FanBeam(math.copysign(1, spread) * angles, channels, 2.0, far, 2 * far, "flat")

    offset = find_centre(y, fan(0), roughly=True).offset
    best = minimize_scalar(
        lambda spread: Opposites(data, fan(spread)).compared(offset, _VIEWS_COMPARED).mismatch,
        bounds=(-_WIDEST_FAN, _WIDEST_FAN),
        options={"xatol": 1e-3},
    )
    return fan(best.x)
