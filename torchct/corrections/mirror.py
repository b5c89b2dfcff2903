"""Profiles along the channels, and their mirror images about the axis of rotation."""

import math
from functools import cache

import numpy as np

from torchct.noise.filters import filtered, median, running_maximum

_LOBES = 3  # of Lanczos's kernel
_SLIP = 1.0  # channels by which the axis may be off


def mirrored(profiles: np.ndarray, axis: float) -> np.ndarray:
    """Return what the channel opposite each one reads. Beyond the detector, that is its end's."""
    whole, part = divmod(2 * axis, 1)
    taps = np.sinc(gaps := np.arange(-_LOBES, _LOBES + 1) - part) * np.sinc(gaps / _LOBES)
    taps *= np.abs(gaps) < _LOBES
    between = filtered(profiles, taps / taps.sum(), -1, "edge")
    return between.take(int(whole) - np.arange(profiles.shape[-1]), -1, mode="clip")


def has_opposite(channels: int, axis: float) -> np.ndarray:
    return np.abs(2 * axis - np.arange(channels) - (channels - 1) / 2) < channels / 2


def mirrored_envelope(sizes: np.ndarray, axis: float, reach: int) -> np.ndarray:
    """Return the largest size within `reach` of the channel opposite each one, or 0."""
    places = np.arange(len(sizes))
    return np.interp(2 * axis - places, places, running_maximum(sizes, 2 * reach + 1), 0, 0)


def best_axis(profiles: np.ndarray, axis: float) -> float:
    """Return the axis nearby about which fine detail is mirrored, if it is about any."""
    fine = np.subtract(*(blurred(median(profiles), width) for width in (0.7, 2.0)))
    products, places = np.convolve(fine, fine), np.arange(2 * len(fine) - 1) / 2
    near = np.flatnonzero(np.abs(places - axis) <= _SLIP)
    if not len(near) or products[best := near[products[near].argmax()]] <= fine @ fine / 2:
        return axis
    before, most, after = products.take([best - 1, best, best + 1], mode="clip")
    if (bend := before + after - 2 * most) >= 0:
        return axis
    return float(places[best] + np.clip((before - after) / (4 * bend), -0.25, 0.25))


def blurred(profiles: np.ndarray, width: float) -> np.ndarray:
    """Blur by a Gaussian of that deviation. Slopes go on beyond the detector's ends."""
    reach = len(bell := _bell(width, profiles.shape[-1] - 1)) // 2
    before = 2 * profiles[..., :1] - profiles[..., reach:0:-1]
    after = 2 * profiles[..., -1:] - profiles[..., : -reach - 2 : -1][..., 1:]
    return filtered(np.concatenate([before, profiles, after], -1), bell, -1)[..., reach:-reach]


@cache
def _bell(width: float, most: int) -> np.ndarray:
    reach = min(math.ceil(3.5 * width), most)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return bell / bell.sum()
