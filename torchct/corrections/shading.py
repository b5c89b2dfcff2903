"""A beam that fades towards the detector's ends, or that a collimator cuts off."""

import numpy as np

from torchct.corrections.correction import Correction
from torchct.corrections.sinogram import Defect, Sinogram
from torchct.noise.filters import median, percentile, running_mean, running_median

_LEAST_SHADE = 0.05  # in line integral
_STILL = 0.02  # The most that a shaded channel changes with the view, beside noise and flicker.
_UNEVEN = 0.1  # of the shade, by which it may rise again on its way in
_MOST_LOPSIDED = 4
_SHADOW = 0.25  # of the beam; what is left in a shadow is mostly scatter and glare
_PENUMBRA = 0.04  # of the detector, within which the edge of a shadow halves the beam
_THIN = 5  # cells; so narrow a dark line is dead, and no shadow


class Shading(Correction):
    """Subtracts what both ends of the detector read in every view, if that falls all the way in.

    That is the shadow of an aperture or a fading beam. An object's shadow would move with the
    view, or grow inwards from its edge; only a centred tube as wide as the field looks the same.
    Between the two shades, air is taken to read as it does where they end. Deep shade is masked.
    """

    _finding = (
        "The beam fades towards the detector's ends, alike in all views. With no flats to show"
        " that, the shade was measured from the views and subtracted: {}. If it is a tube around"
        " the sample, pass correct.shading=false."
    )

    def _find(self, sinogram: Sinogram) -> Defect | None:
        y, half = sinogram.y, sinogram.y.shape[1] // 2
        first, last = _shade(y[:, :half]), _shade(y[:, : -half - 1 : -1])
        fainter, darker = sorted(shade[0] - shade[-1] for shade in (first, last))
        # One dark end alone may be the object, on a detector that is offset.
        if fainter < _LEAST_SHADE / (5 if self.force else 1) or darker > _MOST_LOPSIDED * fainter:
            return None
        between = np.linspace(first[-1], last[-1], y.shape[1] - len(first) - len(last))
        # Where the object reaches into the shade, the shade seems to end too soon.
        between = np.minimum(between, max(min(first[-1], last[-1], brightest(y)), 0) + _UNEVEN)
        shade = np.concatenate([first, between, last[::-1]])
        return Defect(shade, bad=shade > max(shade.min(), 0) - np.log(_SHADOW))


def brightest(y: np.ndarray) -> float:
    return float(percentile(running_mean(y, channels=5).ravel(), 1))


def is_in_shadow(y: np.ndarray) -> bool:
    """Return whether a row's line integrals (views, channels) are dark, flat and still."""
    if y[0].min() < -np.log(_SHADOW) / 2 or min(y.shape) < 3:
        return False
    noise = np.diff(y, axis=0).std() / 2**0.5
    is_still = (y - y.mean(1, keepdims=True)).std(0).mean() < 1.5 * noise + _STILL
    return bool(is_still and (profile := y.mean(0)).min() > -np.log(_SHADOW) > 2 * np.ptp(profile))


def collimated(air: np.ndarray) -> np.ndarray:
    """Return which cells of a flat (rows, channels) lie in a shadow from the detector's border.

    A shadow has a steep edge. A bowtie filter can be as dark, but has none.
    """
    from scipy import ndimage

    lit = np.percentile(air[:: -(-len(air) // 64)], 95)
    if air.shape[1] < 4 * _THIN or not (air < _SHADOW * lit).any():
        return np.zeros(air.shape, bool)
    smooth = ndimage.grey_closing(ndimage.grey_opening(air, 3), _THIN)
    reach = [2 * max(3, round(_PENUMBRA * side)) + 1 for side in air.shape]
    edge = 2 * smooth < ndimage.maximum_filter(smooth, reach)
    regions, _ = ndimage.label(~edge)
    shaded = edge | ~np.isin(regions, np.unique(regions[smooth > _SHADOW * lit]))
    border = np.zeros(air.shape, bool)
    border[:, [0, -1]] = True
    border[[0, -1]] |= len(air) >= _THIN
    patches, _ = ndimage.label(shaded)
    return shaded & np.isin(patches, np.unique(patches[border & (smooth < _SHADOW * lit)]))


def _shade(inwards: np.ndarray) -> np.ndarray:
    """Return what the channels read, from the end up to the brightest of those that are still."""
    flicker = percentile((inwards - (profile := median(inwards))).T, 50)
    # A wide object's own movement would be taken for flicker, so try the data as they are too.
    both = np.stack([inwards, inwards - flicker[:, None]])
    movement = (both.std(1) - 1.5 * np.diff(both, axis=1).std(1) / 2**0.5).min(0)
    # A few cells in a shade are unsteady, or flip between two low readings.
    is_still = running_median(movement, _THIN) < _STILL
    smooth = running_median(profile, 3)
    rise = smooth - np.minimum.accumulate(smooth)
    is_falling = rise <= _UNEVEN * max(smooth[0] - smooth.min(), _LEAST_SHADE)
    count = max(1, int(np.cumprod(is_still & is_falling).sum()))
    return profile[: smooth[:count].argmin() + 1]
