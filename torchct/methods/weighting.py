"""The data and weights from which every PWLS method starts."""

from torch import Tensor

from torchct._parameters import Setting, measurement, weights_for
from torchct.noise.models import NoiseModel


def checked_noise(noise: NoiseModel) -> NoiseModel:
    if not isinstance(noise, NoiseModel):
        raise TypeError(
            f"noise must be a noise model, such as ExponentialNoise(f=1 / photons), not {noise!r}."
        )
    return noise


def weighted(
    y: Tensor, weights: Setting | None, noise: NoiseModel, wrap: bool
) -> tuple[Tensor, Tensor]:
    """The sinogram in its working dtype, and the given weights or else the noise model's."""
    y = measurement("The sinogram", y, finite=weights is None)
    return weights_for(y, noise.weights(y, wrap) if weights is None else weights)
