"""A beam that fades towards the detector's ends, where no flats show that."""

import numpy as np

from torchct.corrections.correction import Correction, Defect, Sinogram
from torchct.noise.filters import median, percentile, running_median

_LEAST_SHADE = 0.05  # in line integral
_STILL = 0.02  # The most that a shaded channel changes with the view, beside noise and flicker.
_UNEVEN = 0.1  # of the shade, by which it may rise again on its way in
_MOST_LOPSIDED = 4


class Shading(Correction):
    """Subtracts what both ends of the detector read in every view, if that falls all the way in.

    That is the shadow of an aperture or a fading beam. An object's shadow would move with the
    view, or grow inwards from its edge; only a centred tube as wide as the field looks the same.
    Between the two shades, air is taken to read as it does where they end.
    """

    _finding = (
        "The beam fades towards the detector's ends, alike in all views. With no flats to show"
        " that, the shade was measured from the views and subtracted."
    )

    def _find(self, sinogram: Sinogram) -> Defect | None:
        y, half = sinogram.y, sinogram.y.shape[1] // 2
        first, last = _shade(y[:, :half]), _shade(y[:, : -half - 1 : -1])
        fainter, darker = sorted(shade[0] - shade[-1] for shade in (first, last))
        # One dark end alone may be the object, on a detector that is offset.
        if fainter < _LEAST_SHADE / (5 if self.force else 1) or darker > _MOST_LOPSIDED * fainter:
            return None
        between = np.linspace(first[-1], last[-1], y.shape[1] - len(first) - len(last))
        return Defect(np.concatenate([first, between, last[::-1]]))


def _shade(inwards: np.ndarray) -> np.ndarray:
    """Return what the channels read, from the end up to the brightest of those that are still."""
    flicker = percentile((inwards - (profile := median(inwards))).T, 50)
    steady = inwards - flicker[:, None]
    noise = np.diff(steady, axis=0).std(0) / 2**0.5
    is_still = steady.std(0) < 1.5 * noise + _STILL
    smooth = running_median(profile, 3)
    rise = smooth - np.minimum.accumulate(smooth)
    is_falling = rise <= _UNEVEN * max(smooth[0] - smooth.min(), _LEAST_SHADE)
    count = max(1, int(np.cumprod(is_still & is_falling).sum()))
    return profile[: smooth[:count].argmin() + 1]
