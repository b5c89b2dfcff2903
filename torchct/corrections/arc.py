"""Which way, and how far, a scan turned: a choice between the usual ones, by the data."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchct.corrections.centre import Centre, find_centre
from torchct.corrections.moments import Moments
from torchct.geometry.scans import FanBeam, Scan, within_two_turns

_CLEARLY = 2.0  # times less mismatch
_CLEARLY_BY_MOMENTS = 1e3
_FEWEST_VIEWS, _DEVIATIONS = 24, 5


@dataclass(frozen=True)
class Rival:
    """Other angles that fit clearly better. `degrees` is their arc, if they are evenly spread."""

    scan: Scan
    centre: Centre
    degrees: float
    is_reversed: bool


def better_arc(y: Tensor, scan: Scan, centre: Centre) -> Rival | None:
    """Return other angles that fit the data clearly better, or None.

    A fan may have turned the other way, and a parallel beam twice as far or half as far.
    A parallel beam that turned the other way gives a mirror image, which no data can reveal.
    """
    angles = scan.angles - scan.angles[0]
    arc = math.degrees(angles[-1].item()) * len(angles) / (len(angles) - 1)
    factor = -1 if isinstance(scan, FanBeam) else 0.5 if scan.full_circle else 2
    if factor != -1 and min(abs(abs(arc) - usual) for usual in (180, 360)) > 5:
        return None
    other = replace(scan, angles=within_two_turns(scan.angles[0] + factor * angles))
    with suppress(ValueError):
        is_fan_turn = factor == -1 and scan.full_circle  # the one case that is slow in full
        if is_fan_turn and find_centre(y, other, roughly=True).mismatch > centre.mismatch:
            return None
        found = find_centre(y, other)
        wins = centre.mismatch > _CLEARLY * found.mismatch + _noise_margin(scan, centre)
        if not found.is_misfit and (wins or (factor > 0 and _moments_prefer(y, other, scan))):
            return Rival(other, found, round(factor * arc, 1), factor < 0)
    return None


def repeats_first_view(y: Tensor) -> bool:
    """Return whether the last view of a sinogram is the first again, and not one step before it.

    Noise can hide one step, so each is measured along the way that the views move at that angle.
    """
    from scipy.ndimage import gaussian_filter1d

    if len(y) < _FEWEST_VIEWS:
        return False
    # These are the last four views and then the first four.
    views = gaussian_filter1d(y.detach().cpu().double().numpy()[np.r_[-4:4]], 1.0)
    views -= views.mean(1, keepdims=True)  # The source may have drifted during the turn.
    steps, movement = np.diff(views, axis=0), views[6] - views[1]
    before, gap, after = steps[2:5]
    usual = (before + after) @ movement / 2
    chance = 2 * np.std(gap) * np.linalg.norm(movement)  # Smoothing has joined the channels.
    is_small = gap @ gap < before @ before + after @ after
    return bool(is_small and abs(gap @ movement) < usual / 3 and usual > _DEVIATIONS * chance)


def _noise_margin(scan: Scan, centre: Centre) -> float:
    """Return a margin for noise, wider on half a turn, which compares one extrapolated view."""
    return (0.2 if scan.full_circle else 3) * centre.jitter + 1e-5 * centre.variance


def _moments_prefer(y: Tensor, other: Scan, scan: Scan) -> bool:
    """Return whether the moments of the projections clearly favour the other scan.

    They can tell even where the one view that half a turn compares is its own mirror image.
    """
    moments = Moments.of(y.detach().cpu().double().numpy())
    if moments is None:
        return False
    own, rival = (moments.misfit(np.asarray(s.angles)) for s in (scan, other))
    return own > _CLEARLY_BY_MOMENTS * rival
