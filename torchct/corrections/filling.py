"""Values for samples that were not measured."""

import numpy as np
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
    mask = (mask if mask.dtype == torch.bool else mask != 0).expand_as(y)
    if not can_inspect(y):
        is_seen = mask.any(-1, keepdim=True).expand_as(y)
        return _interpolated(_interpolated(y, mask).mT, is_seen.mT).mT
    # Few samples are masked as a rule, so only those are worked on.
    usable, (views, channels) = mask.numpy(), y.shape[-2:]
    y = y.clone(memory_format=torch.contiguous_format)
    _fill_gaps(y.view(-1), np.flatnonzero(~usable), channels)
    _fill_gaps(y.flatten(0, -2), np.flatnonzero(~usable.any(-1)), views)
    return y


def filled(y: Tensor, weights: Setting | None) -> tuple[Tensor, Tensor]:
    """Return y and its weights, interpolating samples of weight 0 for steps that mix samples."""
    y, checked = weights_for(y, weights)
    if weights is None or y.numel() == 0 or (can_inspect(y) and checked.detach().min() > 0):
        return y, checked
    return fill_masked(y, checked > 0), checked


def _fill_gaps(values: Tensor, gaps: np.ndarray, size: int) -> None:
    """Interpolate in place at some indices of the first axis, which holds lines of that size."""
    if not len(gaps):
        return
    starts = np.r_[True, (np.diff(gaps) > 1) | (gaps[1:] % size == 0)]
    run = starts.cumsum() - 1
    before, after = gaps[starts] - 1, gaps[np.r_[starts[1:], True]] + 1
    has_before, has_after = (before + 1) % size > 0, after % size > 0
    is_known = has_before | has_after
    values[torch.from_numpy(gaps[~is_known[run]])] = 0
    gaps, run = gaps[is_known[run]], run[is_known[run]]
    left, right = np.where(has_before, before, after)[run], np.where(has_after, after, before)[run]
    share = torch.from_numpy((gaps - left) / np.maximum(right - left, 1) * (right > left))
    low, high = (values[torch.from_numpy(end)] for end in (left, right))
    values[torch.from_numpy(gaps)] = low.lerp(high, share.to(low).view(-1, *[1] * (low.ndim - 1)))


def _interpolated(y: Tensor, mask: Tensor) -> Tensor:
    size, known = y.shape[-1], torch.where(mask, y, 0)
    place = torch.arange(size, device=y.device)
    before = torch.where(mask, place, -1).cummax(-1).values
    after = torch.where(mask, place, size).flip(-1).cummin(-1).values.flip(-1)
    before, after = torch.where(before < 0, after, before), torch.where(after < size, after, before)
    share = (place - before).to(y.dtype) / (after - before).clamp(min=1) * (after > before)
    left, right = (known.gather(-1, end.clamp(0, size - 1)) for end in (before, after))
    return left.lerp(right, share)
