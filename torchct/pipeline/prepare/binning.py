"""Averaging a cone's cells, for a quick preview."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchct.noise.models import ElectronicNoise, ExponentialNoise, reshaped
from torchct.pipeline.stream import Block, Stream


@dataclass(frozen=True)
class _Binned:
    cells: Stream
    size: int

    def __call__(self, rows: slice, views: slice) -> Block:
        cells = range(rows.start * self.size, rows.stop * self.size)
        blocks = self.cells.during(views).in_blocks(cells, self.size)
        parts = [(self._mean(b.y), self._mask(b), self._weights(b)) for b in blocks]
        y, mask, weights = zip(*parts, strict=True)
        usable = torch.cat(mask)
        known = None if weights[0] is None else torch.cat(weights)
        return Block(torch.cat(y), rows.start, None if usable.all() else usable, known, views.start)

    def _mean(self, values: Tensor) -> Tensor:
        return _pooled(values.mean(0, keepdim=True), self.size)

    def _mask(self, block: Block) -> Tensor:
        """Masked cells have been interpolated, so one sound cell will do."""
        return (
            self._mean(torch.ones_like(block.y) if block.mask is None else block.mask.float()) > 0
        )

    def _weights(self, block: Block) -> Tensor | None:
        return None if block.weights is None else self._mean(block.weights) * self.size**2


def binned_stream(cells: Stream, size: int) -> Stream:
    """Average line integrals over squares of `size` rows and channels."""
    return Stream(cells.count // size, _Binned(cells, size))


def binned_noise(noise: ExponentialNoise, size: int, channels: int) -> ExponentialNoise:
    pooled = reshaped(noise, -1, channels, partial(_pooled, size=size))
    if isinstance(pooled, ElectronicNoise):
        return ElectronicNoise(pooled.f / size**2, pooled.eta, sigma=pooled.sigma * size)
    return ExponentialNoise(pooled.f / size**2, pooled.eta)


def _pooled(values: Tensor, size: int) -> Tensor:
    return values.unfold(-1, size, size).mean(-1)
