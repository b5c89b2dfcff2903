"""Which way, and how far, a scan turned: a choice between the usual ones, by the data."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from torchct.corrections.centre import Centre, find_centre
from torchct.corrections.moments import Moments
from torchct.geometry.scans import FanBeam, Scan, within_two_turns

_CLEARLY = 2.0  # times less mismatch
_BY_MOMENTS, _BY_MOMENTS_ALONE = 1e3, 20.0  # times less misfit
_FEWEST_VIEWS, _DEVIATIONS = 24, 5
_UNEXPLAINED, _REPEATED = 0.25, 0.05  # shares of how much the views differ
_COARSE = 64  # channels
_LEAST_OVERLAP = 20  # One view in so many must be a repeat.
_WHOLE_WITHIN = 0.2  # views a turn
_WHOLE = 0.03  # of the arc, by which two may differ and count as the same


@dataclass(frozen=True)
class Rival:
    """Other angles that fit the data.

    Attributes:
        degrees: their arc, if they are evenly spread.
        wins: whether they fit clearly better.
    """

    scan: Scan
    centre: Centre
    degrees: float
    is_reversed: bool
    wins: bool


def rival_arc(y: Tensor, scan: Scan, centre: Centre) -> Rival | None:
    """Return other angles that fit clearly better, or that the data cannot rule out. Or None.

    A fan may have turned the other way, a parallel beam twice as far or half as far, and either
    for several turns. A parallel beam that turned the other way gives a mirror image, which no
    data can reveal.
    """
    rival = None
    if isinstance(scan, FanBeam):
        rival = _reversed(y, scan, centre)
    elif min(abs(abs(arc_of(scan)) - usual) for usual in (180, 360)) <= 5:
        rival = _halved_or_doubled(y, scan, centre)
    return rival if rival and rival.wins else repeating_arc(y, scan, centre) or rival


def repeating_arc(y: Tensor, scan: Scan, centre: Centre) -> Rival | None:
    """Return angles of several turns, if the views repeat and fit those."""
    arc, turns = abs(arc_of(scan)), _turns(y)
    if turns is None or arc > (1 - _WHOLE) * 360 * turns:
        return None
    folds, ways = 360 * turns / arc, (1, -1) if isinstance(scan, FanBeam) else (1,)
    rivals = (_tried(y, scan, centre, way * folds) for way in ways)
    fitting = [rival for rival in rivals if rival and not rival.centre.is_misfit]
    if (rival := min(fitting, key=lambda rival: rival.centre.mismatch, default=None)) is None:
        return None
    # A symmetric object repeats too, but only a whole number of times in a turn.
    if abs(round(folds) / folds - 1) < _WHOLE:
        return rival
    return replace(rival, wins=True) if rival.centre.mismatch < centre.mismatch else None


def _reversed(y: Tensor, scan: Scan, centre: Centre) -> Rival | None:
    with suppress(ValueError):  # A whole turn is slow to try in full.
        if scan.full_circle and find_centre(y, _scaled(scan, -1), True).mismatch > centre.mismatch:
            return None
    rival = _tried(y, scan, centre, -1)
    return rival if rival and rival.wins else None


def _halved_or_doubled(y: Tensor, scan: Scan, centre: Centre) -> Rival | None:
    """Views that end where they began fit half a turn as well, if the first is symmetric."""
    if (rival := _tried(y, scan, centre, 0.5 if scan.full_circle else 2)) is None:
        return None
    is_blind = _ends_meet(y)
    if rival.wins and not (is_blind and scan.full_circle):
        return rival
    odds, clearly = _odds(y, rival.scan, scan), _BY_MOMENTS_ALONE if is_blind else _BY_MOMENTS
    if odds > clearly and not rival.centre.is_misfit:
        return replace(rival, wins=True)
    return rival if is_blind and not scan.full_circle and odds > 1 / _CLEARLY else None


def arc_of(scan: Scan) -> float:
    """Return the degrees that its views span, with a step after the last."""
    return math.degrees(_turned(scan)[-1].item()) * len(scan.angles) / (len(scan.angles) - 1)


def _turned(scan: Scan) -> Tensor:
    return torch.from_numpy(np.unwrap((scan.angles - scan.angles[0]).numpy()))


def _scaled(scan: Scan, factor: float) -> Scan:
    return replace(scan, angles=within_two_turns(scan.angles[0] + factor * _turned(scan)))


def _tried(y: Tensor, scan: Scan, centre: Centre, factor: float) -> Rival | None:
    """Return the scan that turned so many times as far, if it has a centre."""
    try:
        found = find_centre(y, other := _scaled(scan, factor))
    except ValueError:
        return None
    # Noise can hide that a nearly round object does not fit, so its changes must be explained.
    left, changes = (value - centre.jitter for value in (found.mismatch, centre.movement))
    if abs(factor) > 1 and left > _UNEXPLAINED * changes:
        return None
    wins = centre.mismatch > _CLEARLY * found.mismatch + _noise_margin(scan, centre)
    degrees = round(float(factor * arc_of(scan)), 1)
    return Rival(other, found, degrees, factor < 0, wins and not found.is_misfit)


def _ends_meet(y: Tensor) -> bool:
    before, gap, after = y.detach()[[-2, -1, 0, 1]].diff(dim=0).square().mean(1).tolist()
    return gap < _CLEARLY * max(before, after)


def _turns(y: Tensor) -> float | None:
    """Return how many times the views go through the same cycle, if they repeat."""
    from scipy.signal import fftconvolve

    if (count := len(y)) < _FEWEST_VIEWS:
        return None
    views = adaptive_avg_pool1d(y.detach().cpu().double(), min(y.shape[1], _COARSE)).numpy()
    views = views - views.mean(0)
    products = fftconvolve(views, views[::-1], axes=0)[count - 1 :].sum(1)
    squares = np.square(views).sum(1)
    lags = np.arange(count - max(2, count // _LEAST_OVERLAP))
    both = squares.cumsum()[::-1] + squares[::-1].cumsum()[::-1]
    apart = (both - 2 * products)[lags] / (count - lags)
    is_near = apart < apart[1] + _REPEATED * (apart.max() - apart[1])
    has_left = np.maximum.accumulate(apart) > max(apart.max() / 2, _CLEARLY * apart[1])
    is_least = (apart[1:-1] <= apart[:-2]) & (apart[1:-1] <= apart[2:])
    if not len(found := 1 + np.flatnonzero((is_near & has_left)[1:-1] & is_least)):
        return None
    first = found[found < 1.1 * found[0]]
    before, least, after = apart[(lag := first[apart[first].argmin()]) - 1 : lag + 2]
    # Views that only draw near the first again have dips of noise, and no rise after those.
    rise = apart[: len(apart) - lag].max() - apart[1]
    if rise < _UNEXPLAINED * apart[1] or apart[lag:].max() - least < rise / 2:
        return None
    period = lag + (before - after) / (2 * (before + after - 2 * least) or 1)
    whole = round(count / period)
    return whole if abs(count / whole - period) < _WHOLE_WITHIN else count / period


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


def _odds(y: Tensor, other: Scan, scan: Scan) -> float:
    """Return how many times better the moments of the projections fit the other scan.

    They can tell even where the one view that half a turn compares is its own mirror image.
    """
    moments = Moments.of(y.detach().cpu().double().numpy())
    if moments is None:
        return 1.0
    own, rival = (moments.misfit(np.asarray(s.angles)) for s in (scan, other))
    return own / rival
