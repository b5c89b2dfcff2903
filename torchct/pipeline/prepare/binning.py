"""Averaging a cone's cells, for a quick preview."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from torchct.noise.models import ElectronicNoise, ExponentialNoise, reshaped
from torchct.pipeline.stream import Block, Stream, joined

_SAMPLES_READ_AT_ONCE = (
    1 << 27
)  # The rows of a slab are many times its size before they are binned.


def binned_stream(cells: Stream, size: int, shape: tuple[int, ...]) -> Stream:
    """Average line integrals over squares of `size` rows and channels, of that `shape`."""

    def binned(rows: slice, views: slice) -> Block:
        wanted = range(rows.start * size, rows.stop * size)
        samples = len(range(shape[-2])[views]) * shape[-1] * size
        many = max(_SAMPLES_READ_AT_ONCE // samples, 1) * size
        pieces = (wanted[first : first + many] for first in range(0, len(wanted), many))
        blocks = (block for piece in pieces for block in cells.during(views).in_blocks(piece, size))
        return joined((_one_row(block, size) for block in blocks), range(rows.start, rows.stop))

    return Stream(cells.count // size, binned)


def _one_row(block: Block, size: int) -> Block:
    """Masked cells have been interpolated, so a square is usable if one of its cells is."""

    def pooled(values: Tensor) -> Tensor:
        return _pooled(values.to(block.y).mean(0, keepdim=True), size)

    mean = block.mixed(block.map(pooled), pooled)
    mask = None if mean.mask is None or mean.mask.all() else mean.mask > 0
    weights = None if mean.weights is None else mean.weights * size**2
    saturated = None if mean.saturated is None else mean.saturated > 0.5
    return replace(mean, first=block.first // size, mask=mask, weights=weights, saturated=saturated)


def binned_noise(noise: ExponentialNoise, size: int, channels: int) -> ExponentialNoise:
    pooled = reshaped(noise, -1, channels, partial(_pooled, size=size))
    if isinstance(pooled, ElectronicNoise):
        return ElectronicNoise(pooled.f / size**2, pooled.eta, sigma=pooled.sigma * size)
    return ExponentialNoise(pooled.f / size**2, pooled.eta)


def _pooled(values: Tensor, size: int) -> Tensor:
    return values.unfold(-1, size, size).mean(-1)
