"""Medians, percentiles and running filters of arrays without NaN.

They give what numpy's and scipy's do. Those take most of a run's time if every row calls them.
"""

from functools import lru_cache
from typing import Any, Literal

import numpy as np

Ends = Literal["reflect", "symmetric", "edge"]  # as for np.pad


def percentile(values: np.ndarray, percent: float) -> Any:
    """Return a percentile along the first axis. numpy partitions far faster at one place."""
    below, share = divmod((len(values) - 1) * percent / 100, 1)
    parted = np.partition(values, rank := int(below), axis=0)
    return (
        parted[rank] + (parted[rank + 1 :].min(0) - parted[rank]) * share if share else parted[rank]
    )


def median(values: np.ndarray) -> Any:
    """Return the median along the first axis."""
    if values.ndim == 1:
        return percentile(values, 50)
    result = np.empty(values.shape[1:], values.dtype)
    _medians(values, result.size, len(values), result.reshape(-1))
    return result


def running_median(values: np.ndarray, width: int, ends: Ends = "reflect") -> np.ndarray:
    """Return the running median along the last axis, over an odd width."""
    wide = padded(values, width // 2, ends)
    result = np.empty_like(wide)
    _medians(wide, 1, width, result.reshape(-1)[: wide.size - width + 1])
    return result[..., : values.shape[-1]]


def running_mean(values: np.ndarray, views: int = 1, channels: int = 1) -> np.ndarray:
    """Return the mean over a window of odd sides. The end samples are mirrored with the rest."""
    for axis, width in (0, views), (-1, channels):
        if width > 1:
            values = filtered(values, np.full(width, 1 / width), axis)
    return values


def filtered(
    values: np.ndarray, taps: np.ndarray, axis: int, ends: Ends = "symmetric"
) -> np.ndarray:
    """Correlate with an odd number of taps, along axis 0 or -1."""
    from torchct.kernels.filters import weighted_sums

    wide = padded(values, len(taps) // 2, ends, axis)
    step, result = wide[0].size if axis == 0 else 1, np.empty_like(wide)
    whole = result.reshape(-1)[: wide.size - (len(taps) - 1) * step]
    weighted_sums(wide.reshape(-1), step, taps.astype(wide.dtype), whole)
    return result[: len(values)] if axis == 0 else result[..., : values.shape[-1]]


def running_minimum(values: np.ndarray, width: int) -> np.ndarray:
    """Return the running minimum along the last axis, over an odd width."""
    from torchct.kernels.filters import minima

    wide = padded(values, width // 2, "edge")
    minima(wide.reshape(-1, wide.shape[-1]), width)
    return wide[..., : values.shape[-1]]


def running_maximum(values: np.ndarray, width: int) -> np.ndarray:
    return -running_minimum(-values, width)


def padded(values: np.ndarray, margin: int, ends: Ends, axis: int = -1) -> np.ndarray:
    """Return a contiguous copy with a margin at both ends of an axis."""
    size = values.shape[axis]
    places, shape = padded_indices(size, margin, ends), list(values.shape)
    shape[axis] = len(places)
    wide = np.empty(shape, values.dtype)
    source, target = values.swapaxes(0, axis), wide.swapaxes(0, axis)
    target[margin : margin + size] = source
    target[:margin], target[margin + size :] = (
        source[places[:margin]],
        source[places[margin + size :]],
    )
    return wide


@lru_cache(maxsize=256)
def padded_indices(size: int, margin: int, ends: Ends) -> np.ndarray:
    """Return the sample that stands at each place of a padded axis."""
    return np.pad(np.arange(size), margin, ends)


def _medians(values: np.ndarray, step: int, count: int, result: np.ndarray) -> None:
    from torchct.kernels.filters import STRIP, medians

    scratch = np.zeros(count * STRIP, values.dtype)
    medians(values.ravel(), step, _median_network(count), scratch, result)


@lru_cache(maxsize=64)
def _median_network(count: int) -> np.ndarray:
    """Return the pairs of Batcher's merge exchange sort that bear on the middle of its result."""
    places, rounds = np.arange(count), []
    powers = [1 << n for n in reversed(range((count - 1).bit_length()))]
    for bit in powers:
        for gap, wanted in (bit, 0), *((power - bit, bit) for power in powers if power > bit):
            low = places[: count - gap][places[: count - gap] & bit == wanted]
            rounds.append(np.stack([low, low + gap], 1))
    matters, kept = np.isin(places, [(count - 1) // 2, count // 2]), [np.empty((0, 2), int)]
    for pairs in reversed(rounds):
        kept.append(pairs[matters[pairs].any(1)])
        matters[kept[-1]] = True
    return np.concatenate(kept[::-1]).astype(np.int32)
