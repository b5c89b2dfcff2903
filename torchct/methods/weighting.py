"""The data and weights from which every PWLS method starts."""

from torch import Tensor

from torchct._parameters import Setting, measurement, weights_for
from torchct.corrections.filling import fill_masked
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
    if weights is None:
        return y, noise.weights(y, wrap)
    checked, weights = weights_for(y, weights)
    # A transform mixes samples, so those that are not finite need a likely value.
    return y if checked is y else fill_masked(y, y.isfinite()), weights
