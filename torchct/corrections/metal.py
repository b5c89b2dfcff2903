"""The rays through metal."""

import numpy as np

_WIDEST = 8  # a trace is narrower than the detector over this
_DENSE = 1.5  # the line integral by which it stands above its surroundings; bone adds about 0.5
_MOST = 1 / 3  # of the object's rays: beyond that it is the object, not a part of it
_AIR = 0.05  # of the largest line integral beside the metal


def metal_trace(y: np.ndarray) -> np.ndarray:
    """Which samples of a slice (views, channels) lie behind something small and dense."""
    from scipy.ndimage import grey_opening, maximum_filter1d, uniform_filter1d

    smooth = uniform_filter1d(y, 3)
    beside = grey_opening(smooth, (1, y.shape[1] // _WIDEST | 1))
    dense = smooth - beside > _DENSE
    if dense.sum() > _MOST * (smooth > _AIR * max(beside.max(), _DENSE)).sum():
        return np.zeros_like(dense)
    return maximum_filter1d(dense, 5)
