"""Weights that allow for the error of the model, as well as for the noise.

Pixels, a slightly wrong geometry and a detector's blur all err in proportion to how sharply the
projections bend. On a real scan that error is often far above the noise of the rays through air.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct.noise.models import local_mean

_ERROR_PER_BEND = 0.4
# Noise alone gives a second difference 6 times its variance. A bend counts beyond 6 times that.
_BENDS_OF_NOISE = 36
# A thin part is all edges, and would be erased if their rays could lose any more weight.
_MOST_AT_AN_EDGE = 10
# About the variance that averaging over a pixel and then projecting it add, in pixels^2.
_PIXELS_BLUR = 0.18
_MOST_BLUR = 0.5  # channels^2, which is all that three taps can give
_TINY = 1e-30


def squared_bends(y: Tensor, wrap: bool, has_rows: bool = False) -> Tensor:
    """Return the 3 x 3 mean of the squared second differences across the detector."""
    bends = torch.zeros_like(y)
    for axis in (-1, -3) if has_rows else (-1,):
        if y.shape[axis] > 2:
            bends = bends + pad(y.diff(2, axis).square(), [0, 0] * (-axis - 1) + [1, 1])
    return local_mean(bends, wrap)


def edge_variance(bends: Tensor, weights: Tensor) -> Tensor:
    """Return the variance that the bends of each sample add, where they stand above the noise."""
    excess = (bends * weights - _BENDS_OF_NOISE).relu()
    return _ERROR_PER_BEND**2 * excess / weights.where(excess > 0, 1)


def typical_variance(edges: Tensor, axes: int) -> Tensor:
    """Return the square of the automatic `model_error`, for each item of so many axes."""
    return edges.mean(tuple(range(-axes, 0)), keepdim=True)


def with_model_error(weights: Tensor, edges: Tensor, typical: Tensor | float) -> Tensor:
    """Add to each ray's variance the `typical` one of the model, and more at edges."""
    most = _MOST_AT_AN_EDGE * typical
    return weights / (1 + weights * (typical + most * (edges / (edges + most + _TINY))))


def with_rounded_edges(y: Tensor, edges: Tensor, typical: Tensor | float, pixel: float) -> Tensor:
    """Blur the data's sharp edges as pixels of so many channels would.

    Pixels can fit a sharper edge than their own only by overshooting, which draws a bright rim.
    """
    if pixel <= 1 or y.shape[-1] < 3:
        return y
    blur = min(_PIXELS_BLUR * (pixel**2 - 1), _MOST_BLUR)
    return y + blur / 2 * pad(y.diff(2), [1, 1]) * (edges / (edges + typical + _TINY))
