"""Cells whose gain is not that of the flats: stripes in the sinogram, and rings in the image."""

import numpy as np

from torchct._checks import finite_number, positive_number
from torchct.corrections.correction import Correction
from torchct.corrections.lone_stripes import bands, passing_stripes
from torchct.corrections.many_stripes import is_striped, many_stripes
from torchct.corrections.mirror import best_axis, has_opposite
from torchct.corrections.sinogram import Defect, Sinogram

_BLOCKS = 24  # of views


class Stripes(Correction):
    """Subtracts from each channel the offset that it keeps from view to view.

    Only a round part of the object stays put too, and that shows on both sides of the axis. So
    what differs between the two sides measures the stripes, at each width. Nothing goes where they
    agree, and what they share stays if it stands well above the stripes.

    Called as `y, mask = correction(y, mask)` on line integrals (..., views, channels).

    Args:
        offset: the scan's, in channels.
        force: whether to act on faint signs too, not only where the defect is clear.
        strength: the stripes are taken to be this many times as high as they measure. Above 1,
            more of the rings go, and more of any real ones.
    """

    _finding = "Some cells read too high or too low for long. Their stripes were subtracted: {}."
    _if_unsure = (
        "Some stripes cannot be told from the object, and stayed: {}. If rings show there,"
        " raise correct.stripes, of which auto is 1."
    )
    _is_vetted = True
    strength = 1.0  # Earlier releases pickled none.

    def __init__(self, offset: float = 0.0, force: bool = False, strength: float = 1.0) -> None:
        super().__init__(force)
        self.offset = finite_number("offset", offset)
        self.strength = positive_number("strength", strength)

    def _find(self, sinogram: Sinogram) -> Defect | None:
        y, axis = sinogram.y, sinogram.axis
        profiles = _block_means(y, _BLOCKS)
        axis = best_axis(profiles, (y.shape[1] - 1) / 2 - self.offset if axis is None else axis)
        lone = bands(profiles, axis).astype(y.dtype)
        profiles = profiles - lone
        if (passing := passing_stripes(y, lone, profiles, axis, sinogram.speed)) is not None:
            lone, profiles = lone + passing, profiles - _block_means(passing, _BLOCKS)
        if self.force or is_striped(profiles, axis, self.strength):
            profiles = _block_means(y - lone, min(len(y), 2 * _BLOCKS))
            many, stayed = many_stripes(profiles, len(y), axis, self.strength, self.force)
            return Defect(lone + many.astype(y.dtype), unsure=stayed)
        if not lone.any():
            return None
        # Where the detector has no other side, a thin tube's wall looks the same.
        is_tested = has_opposite(y.shape[1], axis) | (self.strength > 1)
        return Defect(lone * is_tested, unsure=np.atleast_2d(lone).any(0) & ~is_tested)


def _block_means(y: np.ndarray, count: int) -> np.ndarray:
    ends = np.arange(count + 1) * len(y) // count
    return np.add.reduceat(y, ends[:-1]) / np.diff(ends)[:, None]
