"""Distances from a reference image. Each gives one value a batch item."""

import numpy as np
import torch
from torch import Tensor

from torchct.evaluation.regions import as_image, masked_mean
from torchct.units import WATER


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
    """The structural similarity of each image, (...). It has no gradient.

    The window is a Gaussian of 1.5 pixels, as in scikit-image with `gaussian_weights`.

    Args:
        image: (..., rows, columns).
        reference: in the same units; it broadcasts with the image.
        data_range: in those units. The default is each reference's largest value less its least.
    """
    from skimage.metrics import structural_similarity

    image, reference = _alike(image, reference)
    pair = torch.stack(torch.broadcast_tensors(image, reference), -3).detach().cpu().double()
    ranges = _range(pair[..., 1, :, :], data_range).expand(pair.shape[:-3]).flatten().tolist()
    settings = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    values = [
        structural_similarity(*images, data_range=span, **settings)
        for images, span in zip(pair.reshape(-1, *pair.shape[-3:]).numpy(), ranges, strict=True)
    ]
    return torch.from_numpy(np.array(values)).view(pair.shape[:-3]).to(image)


def _range(reference: Tensor, stated: float | None) -> Tensor:
    if stated is not None:
        return reference.new_tensor(stated)
    return reference.amax((-2, -1)) - reference.amin((-2, -1))


def _alike(image: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    image, reference = as_image(image), as_image(reference)
    if (a := image.shape[-2:]) != (b := reference.shape[-2:]):
        raise ValueError(f"The image is {tuple(a)}, but the reference is {tuple(b)}.")
    return image, reference
