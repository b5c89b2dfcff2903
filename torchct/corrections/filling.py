"""Values for samples that were not measured."""

import torch
from torch import Tensor

from torchct._checks import real_tensor
from torchct._parameters import Setting, can_inspect, weights_for


def fill_masked(y: Tensor, mask: Tensor) -> Tensor:
    """Interpolate y where it was not measured. Give the filled samples weight 0.

    It interpolates linearly along the channels, or along the views for a view that has none left.

    Args:
        y: (..., views, channels). Masked samples may hold anything, even NaN.
        mask: False at the samples to fill; it broadcasts to y.
    """
    y = real_tensor("The sinogram", y, ("views", "channels"))
    mask = (mask != 0).expand_as(y)
    return _interpolated(_interpolated(y, mask).mT, mask.any(-1, keepdim=True).expand_as(y).mT).mT


def filled(y: Tensor, weights: Setting | None) -> tuple[Tensor, Tensor]:
    """Return y and its weights, interpolating samples of weight 0 for steps that mix samples."""
    y, checked = weights_for(y, weights)
    if weights is None or y.numel() == 0 or (can_inspect(y) and checked.detach().min() > 0):
        return y, checked
    return fill_masked(y, checked > 0), checked


def _interpolated(y: Tensor, mask: Tensor) -> Tensor:
    size, known = y.shape[-1], torch.where(mask, y, 0)
    place = torch.arange(size, device=y.device)
    before = torch.where(mask, place, -1).cummax(-1).values
    after = torch.where(mask, place, size).flip(-1).cummin(-1).values.flip(-1)
    before, after = torch.where(before < 0, after, before), torch.where(after < size, after, before)
    share = (place - before).to(y.dtype) / (after - before).clamp(min=1) * (after > before)
    left, right = (known.gather(-1, end.clamp(0, size - 1)) for end in (before, after))
    return left.lerp(right, share)
