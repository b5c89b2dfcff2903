"""Distances from a reference image. Each gives one value a batch item."""

import math

import torch
from torch import Tensor

from torchct._checks import working_dtype
from torchct.evaluation.regions import as_image, masked_mean
from torchct.units import WATER

SSIM_WINDOW = 11  # pixels


def rmse(image: Tensor, reference: Tensor, mask: Tensor | None = None) -> Tensor:
    """The root mean square error of each image, (...), in its units.

        sqrt(mean (image - reference)^2)

    Args:
        image: (..., rows, columns).
        reference: in the same units; it broadcasts with the image.
        mask: True at the pixels that count, (rows, columns). The default is all.
    """
    image, reference = _alike(image, reference)
    return masked_mean((image - reference).square(), mask).sqrt()


def tissue_rmse(image: Tensor, reference: Tensor, water: float = WATER) -> float:
    """The RMSE in HU over the reference's pixels above -500 HU: one number for the whole batch.

    Args:
        image: attenuation in 1/mm, (..., rows, columns).
        reference: in the same units; it broadcasts with the image.
        water: its attenuation in 1/mm.
    """
    image, reference = _alike(image, reference)
    error = (image - reference).masked_select(reference > water / 2)
    return 1000 / water * error.square().mean().sqrt().item()


def psnr(image: Tensor, reference: Tensor, data_range: float | None = None) -> Tensor:
    """The peak signal-to-noise ratio of each image, (...), in dB.

        20 log10(data_range / RMSE)

    Args:
        image: (..., rows, columns).
        reference: in the same units; it broadcasts with the image.
        data_range: in those units. The default is each reference's largest value less its least.
    """
    image, reference = _alike(image, reference)
    return 20 * (_range(reference, data_range) / rmse(image, reference)).log10()


def ssim(image: Tensor, reference: Tensor, data_range: float | None = None) -> Tensor:
    """The structural similarity of each image, (...), with gradients (Wang et al. 2004).

    The window is a Gaussian of 1.5 pixels, as in scikit-image with `gaussian_weights`.

    Args:
        image: (..., rows, columns).
        reference: in the same units; it broadcasts with the image.
        data_range: in those units. The default is each reference's largest value less its least,
            so state it for a loss, where a flat reference would give NaN.
    """
    image, reference = _alike(image, reference)
    if min(image.shape[-2:]) < SSIM_WINDOW:
        raise ValueError(f"SSIM needs {SSIM_WINDOW} pixels a side, not {tuple(image.shape[-2:])}.")
    dtype, span = working_dtype(image.dtype), _range(reference, data_range)[..., None, None]
    a, b = torch.broadcast_tensors(image.to(dtype) / span, reference.to(dtype) / span)
    # Variances are taken about a common level, or float32 would lose them.
    level = b.detach().mean((-2, -1), keepdim=True)
    a, b = a - level, b - level
    mean_a, mean_b, power, error = _blurred(torch.stack([a, b, a * a + b * b, (a - b) ** 2]))
    bias = (mean_a - mean_b) ** 2
    brightness = 1 - bias / ((mean_a + level) ** 2 + (mean_b + level) ** 2 + 0.01**2)
    structure = 1 - (error - bias) / (power - mean_a**2 - mean_b**2 + 0.03**2)
    return (brightness * structure).mean((-2, -1)).to(image.dtype)


def _blurred(images: Tensor) -> Tensor:
    """Apply SSIM's window wherever it fits whole."""
    taps = [math.exp(-(((n - SSIM_WINDOW // 2) / 1.5) ** 2) / 2) for n in range(SSIM_WINDOW)]
    for axis in -2, -1:
        length = images.shape[axis] - SSIM_WINDOW + 1
        total = images.narrow(axis, 0, length) * (taps[0] / sum(taps))
        for n, tap in enumerate(taps[1:], 1):
            total.add_(images.narrow(axis, n, length), alpha=tap / sum(taps))
        images = total
    return images


def _range(reference: Tensor, stated: float | None) -> Tensor:
    if stated is not None:
        return reference.new_tensor(stated)
    return reference.amax((-2, -1)) - reference.amin((-2, -1))


def _alike(image: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    image, reference = as_image(image), as_image(reference)
    if (a := image.shape[-2:]) != (b := reference.shape[-2:]):
        raise ValueError(f"The image is {tuple(a)}, but the reference is {tuple(b)}.")
    return image, reference
