"""Readings in a single view that no object explains."""

import math

import numpy as np

from torchct.corrections.bad_cells import CLEAR, FAINT, LEAST_DROP
from torchct.corrections.correction import Correction
from torchct.corrections.sinogram import Defect, Sinogram
from torchct.noise.filters import Ends, padded_indices, percentile, running_median

_LEAST_ZINGER = 0.1  # in line integral
_WIDEST = 6
_FEWEST_ZINGERS = 8  # unless one of them is beyond doubt

_Samples = tuple[np.ndarray, np.ndarray]  # their views and channels


class Zingers(Correction):
    """Masks spots in a single view, up to six cells wide, that are far too bright or too dark.

    They have no match in the views before and after, as a feature of the object would; or they are
    brighter than air.

    Called as `y, mask = correction(y, mask)` on line integrals (..., views, channels).

    Args:
        force: whether to act on faint signs too, not only where the defect is clear.
    """

    _finding = "Zingers, spots far from all around them in one view, were given weight 0: {}."
    _thing, _is_vetted = "reading", True

    def _find(self, sinogram: Sinogram) -> Defect | None:
        y, deviations = sinogram.y, FAINT if self.force else CLEAR
        level = running_median(y, 2 * _WIDEST + 1)
        apart = y - level
        least = np.clip(deviations * sinogram.roughness, _LEAST_ZINGER, LEAST_DROP)
        found = np.flatnonzero(np.abs(apart) > least)
        found = found[(apart.flat[found] < 0) | (apart.flat[found] > LEAST_DROP)]
        if not len(found):
            return None
        # The noise grows with the line integral, faster than a window follows.
        at = np.divmod(found, y.shape[1])
        rise = level[at] - _windows(level, at, 4, 10, "symmetric").mean((1, 2))
        least = deviations * sinogram.roughness[at] * np.exp(np.clip(rise, 0, 4) / 2)
        # However few the photons, chance does not multiply them by fifty.
        least = np.clip(least, _LEAST_ZINGER, np.where(apart[at] < 0, LEAST_DROP, np.inf))
        own, sign, size = y[at], np.sign(apart[at]), np.abs(apart[at])
        neighbours = _windows(y, at, 1, 1, "reflect")[:, ::2].reshape(-1, 6)
        around = np.sort(sign[:, None] * neighbours).T
        # One of the six may be a zinger too.
        excess = sign * own - around[-2] - (around[-2] - around[1]) / 2
        if (is_lone := (size > least) & (excess > least)).any():
            is_lone[is_lone] = _has_no_match(y, apart, (at[0][is_lone], at[1][is_lone]))
        if (outshines_air := (size > least) & (own < -least)).any():
            outshines_air &= own < percentile(level.ravel(), 1) - least
        is_gross = (excess > 3 * least) | ((sign < 0) & (excess > 1.5 * LEAST_DROP))
        is_clear = outshines_air.any() or (is_lone & is_gross).any()
        # A spot is a run of samples that stand apart, of which one is enough to show it.
        spot = np.cumsum((np.diff(found, prepend=-2) > 1) | (np.diff(sign, prepend=0) != 0))
        shown = np.unique(spot[is_lone | outshines_air])
        if not (is_clear or len(shown) >= (1 if self.force else _FEWEST_ZINGERS)):
            return None
        bad, sure = np.zeros((2, *y.shape), bool)
        bad.flat[found], sure.flat[found] = np.isin(spot, shown), np.isin(spot, spot[outshines_air])
        return Defect(bad=bad, sure=sure)


def _has_no_match(y: np.ndarray, apart: np.ndarray, at: _Samples) -> np.ndarray:
    """Return which samples have nothing like them in the views before and after."""
    # The window spans the furthest that a point moves between views, if they make a turn.
    reach, own = math.ceil(math.pi * y.shape[1] / len(y)) + 1, apart[at]
    beside = _windows(apart, at, 1, reach, "reflect", "symmetric")[:, ::2]
    match = (np.sign(own)[:, None, None] * beside).max((1, 2))
    # A plate seen edge on spreads out in the next views, but its sum over channels stays.
    sums = _windows(y, at, 1, 2 * reach + 1, "reflect", "symmetric")[..., :-1].sum(2)
    gain = sums[:, 1] - (sums[:, 0] + sums[:, 2]) / 2
    return (match < np.abs(own) / 2) & ((own < 0) | (gain > own / 2))


def _windows(y: np.ndarray, at: _Samples, views: int, channels: int, *ends: Ends) -> np.ndarray:
    """Return what lies within so many views and channels of each sample, as (samples, ...).

    `ends` says how to go on beyond the first and last views, and channels if that differs.
    """
    down, across = (
        padded_indices(size, reach, end)[place[:, None] + np.arange(2 * reach + 1)]
        for size, reach, end, place in zip(
            y.shape, (views, channels), (ends[0], ends[-1]), at, strict=True
        )
    )
    return y[down[:, :, None], across[:, None]]
