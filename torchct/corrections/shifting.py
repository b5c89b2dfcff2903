"""Moving sinograms sideways, so that those of a tilted axis share one centre."""

import torch
from torch import Tensor

_LOBES = 4  # of Lanczos's kernel, which unlike a linear one keeps the noise nearly white


def shifted(y: Tensor, shifts: Tensor) -> Tensor:
    """Channel k of the result is y (slices, views, channels) at k + shifts[slice]."""
    places = torch.arange(y.shape[-1], device=y.device)
    shifts = shifts.to(y)[:, None, None]
    taps = shifts.floor() + torch.arange(1 - _LOBES, _LOBES + 1, device=y.device).view(-1, 1, 1, 1)
    weights = torch.sinc(taps - shifts) * torch.sinc((taps - shifts) / _LOBES)
    result = torch.zeros_like(y)
    for tap, weight in zip(taps.long(), weights / weights.sum(0), strict=True):
        result = result + weight * _at(y, places + tap)
    return result


def shifted_to_nearest(values: Tensor, shifts: Tensor) -> Tensor:
    steps = shifts.round().long().to(values.device)[:, None, None]
    return _at(values, torch.arange(values.shape[-1], device=values.device) + steps)


def _at(values: Tensor, channels: Tensor) -> Tensor:
    return values.gather(-1, channels.clamp(0, values.shape[-1] - 1).expand_as(values))
