"""The noise level, read from a scan itself."""

import math

from torch import Tensor

from torchct._checks import real_tensor
from torchct.noise.models import ExponentialNoise

_AIR_LEVEL = 0.02  # of the range of the channels' means
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6744897501960817


def noise_from_air(y: Tensor) -> ExponentialNoise:
    """Fit f, with eta = 1, to the least attenuated channels of sinograms (..., views, channels).

    It takes the median of second differences along the views, which ignores each channel's own
    offset, slow drift and the odd edge.
    """
    y = real_tensor("The sinogram", y, ("views", "channels")).detach().double()
    level = y.flatten(0, -2).mean(0)
    air = level <= level.min() + _AIR_LEVEL * (level.max() - level.min())
    roughness = y[..., air].diff(2, -2).abs() / (math.sqrt(6) * (level[air] / 2).exp())
    deviation = roughness.median().item() / _MEDIAN_OF_ABSOLUTE_NORMAL
    if not deviation > 0:
        raise ValueError(
            "The air channels show no noise, so they cannot give its level. State it: noise.f is"
            " one over the photons a ray."
        )
    return ExponentialNoise(deviation**2)
