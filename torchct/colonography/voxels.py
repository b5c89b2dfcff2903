"""Volumes as this package works on them: numpy arrays in HU, and spacings in mm."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchct._checks import positive_number, real_tensor
from torchct._parameters import check_finite
from torchct.units import WATER

Spacing = Sequence[float]  # along slices, rows and columns
Box = tuple[slice, ...]

AIR, SOFT = -1000.0, 40.0
WALL = -500.0  # half way between them
_QUIET = 30.0  # HU of noise that thresholds can bear


def as_hounsfield(volume: Tensor, spacing: Spacing) -> np.ndarray:
    volume = real_tensor("The volume", volume).detach().cpu().float().contiguous()
    if volume.ndim != 3 or min(volume.shape) < 3 or len(spacing) != 3:
        raise ValueError(
            "Give a volume (slices, rows, columns) of 3 or more slices and its 3 spacings, not"
            f" {tuple(volume.shape)}."
        )
    for step in spacing:
        positive_number("A spacing", step)
    check_finite("The volume", volume)
    return (volume / WATER).sub_(1).mul_(1000).numpy()  # in place, since a volume is large


def as_attenuation(hounsfield: np.ndarray) -> Tensor:
    return torch.from_numpy(hounsfield).float().div(1000).add_(1).mul_(WATER)


def box_around(mask: np.ndarray, spacing: Spacing, margin: float) -> Box:
    box = []
    for axis, step in enumerate(spacing):
        (used,) = np.nonzero(mask.any(tuple({0, 1, 2} - {axis})))
        extra = math.ceil(margin / step)
        box.append(slice(max(used[0] - extra, 0), used[-1] + 1 + extra))
    return tuple(box)


def grown(mask: np.ndarray, spacing: Spacing, radius: float) -> np.ndarray:
    """Dilate the mask by a ball of that radius in mm, or at least by the nearest voxels."""
    reach = [max(radius / step, 1.0) for step in spacing]
    steps = [np.arange(-int(r), int(r) + 1) for r in reach]
    padded = np.pad(mask, [(int(r), int(r)) for r in reach])
    result, (depth, height, width) = np.zeros_like(mask), mask.shape
    ball = sum((s / r) ** 2 for s, r in zip(np.ix_(*steps), reach, strict=True)) <= 1
    for k, i, j in np.argwhere(ball):
        result |= padded[k : k + depth, i : i + height, j : j + width]
    return result


def quietened(hounsfield: np.ndarray) -> np.ndarray:
    """Smooth the volume just enough that noise does not upset thresholds."""
    from scipy.ndimage import gaussian_filter

    sample = hounsfield[len(hounsfield) // 2]
    tissue = np.abs(gaussian_filter(sample, 3)) < 150
    detail = (sample - gaussian_filter(sample, 2))[tissue]
    noise = 1.5 * np.median(np.abs(detail)) if len(detail) else 0.0
    if noise <= _QUIET:
        return hounsfield
    return gaussian_filter(hounsfield, 0.45 * (noise / _QUIET) ** 0.4, truncate=2.5)
