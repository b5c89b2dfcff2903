"""The data and weights from which every PWLS method starts."""

from torch import Tensor

from torchct._parameters import Setting, measurement
from torchct.corrections.filling import filled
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
    """Return the sinogram in its working dtype, and the given weights or the noise model's."""
    y = measurement("The sinogram", y, finite=weights is None)
    if weights is None:
        return y, noise.weights(y, wrap)
    return filled(y, weights)
