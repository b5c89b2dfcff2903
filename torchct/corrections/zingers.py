"""Single readings that no object explains."""

import math

import numpy as np

from torchct.corrections.bad_cells import CLEAR, FAINT, LEAST_DROP
from torchct.corrections.correction import Correction, Defect, roughness, running_median

_LEAST_ZINGER = 0.1  # in line integral
_FEWEST_ZINGERS = 8  # unless one of them is beyond doubt


class Zingers(Correction):
    """Masks single readings that are far too bright, or far too dark.

    They have no match in the views before and after, as a feature of the object would; or they are
    brighter than air.

    Called as `y, mask = correction(y, mask)` on line integrals (..., views, channels).

    Args:
        force: whether to act on faint signs too, not only where the defect is clear.
    """

    _finding = "Zingers, single readings far from all around them, were given weight 0."

    def _find(self, y: np.ndarray) -> Defect | None:
        from scipy.ndimage import maximum_filter1d, uniform_filter

        level = running_median(y, 5)
        apart = y - level
        # The noise grows with the line integral, faster than a window follows.
        noise = roughness(y) * np.exp(np.clip(level - uniform_filter(level, (9, 21)), 0, 4) / 2)
        least = np.maximum((FAINT if self.force else CLEAR) * noise, _LEAST_ZINGER)
        view, channel = np.nonzero((apart < -least) | (apart > np.maximum(least, LEAST_DROP)))
        if not len(view):
            return None
        own, sign, least = y[view, channel], np.sign(apart[view, channel]), least[view, channel]
        around = np.sort(sign * _neighbours(y, view, channel), 0)
        # One of the eight may be a zinger too.
        excess = sign * own - around[-2] - (around[-2] - around[1]) / 2
        # The window spans the furthest that a point moves between views, if they make a turn.
        window = 2 * math.ceil(math.pi * y.shape[1] / len(y)) + 3
        bright, dark = (
            np.pad(maximum_filter1d(s * apart, window), [(1, 1), (0, 0)], "reflect")
            for s in (-1, 1)
        )
        match = [np.where(sign < 0, bright[v, channel], dark[v, channel]) for v in (view, view + 2)]
        is_lone = (excess > least) & (np.maximum(*match) < np.abs(apart[view, channel]) / 2)
        # A plate seen edge on spreads out in the next views, but its sum over channels stays.
        sums = np.pad(uniform_filter(y, (1, 2 * window)) * 2 * window, [(1, 1), (0, 0)], "reflect")
        gain = sums[view + 1, channel] - (sums[view, channel] + sums[view + 2, channel]) / 2
        is_lone &= (sign < 0) | (gain > apart[view, channel] / 2)
        outshines_air = own < min(0.0, float(np.percentile(level, 1))) - least
        is_clear = outshines_air.any() or (is_lone & (excess > 3 * least)).any()
        found = is_lone | outshines_air
        if not (is_clear or found.sum() >= (1 if self.force else _FEWEST_ZINGERS)):
            return None
        bad = np.zeros(y.shape, bool)
        bad[view[found], channel[found]] = True
        return Defect(bad=bad)


def _neighbours(y: np.ndarray, view: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """Return the eight neighbours of each sample, as (8, samples)."""
    wide = np.pad(y, 1, "reflect")
    return np.stack([wide[view + i, channel + j] for i, j in np.ndindex(3, 3) if (i, j) != (1, 1)])
