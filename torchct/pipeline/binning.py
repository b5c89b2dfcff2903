"""Averaging a cone's cells, for a quick preview."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchct.noise.models import ElectronicNoise, ExponentialNoise
from torchct.pipeline.stack import Slices, Stack


@dataclass(frozen=True)
class _Binned:
    cells: Stack
    size: int

    def __call__(self, rows: slice) -> Slices:
        blocks = self.cells.in_blocks(rows.start * self.size, rows.stop * self.size, self.size)
        parts = [(self._mean(b.y), self._mask(b), self._weights(b)) for b in blocks]
        y, mask, weights = zip(*parts, strict=True)
        usable = torch.cat(mask)
        known = None if weights[0] is None else torch.cat(weights)
        return Slices(torch.cat(y), rows.start, None if usable.all() else usable, known)

    def _mean(self, values: Tensor) -> Tensor:
        return _pooled(values.mean(0, keepdim=True), self.size)

    def _mask(self, block: Slices) -> Tensor:
        """Masked cells have been interpolated, so one sound cell will do."""
        return (
            self._mean(torch.ones_like(block.y) if block.mask is None else block.mask.float()) > 0
        )

    def _weights(self, block: Slices) -> Tensor | None:
        return None if block.weights is None else self._mean(block.weights) * self.size**2


def binned_stack(cells: Stack, size: int) -> Stack:
    """Of line integrals, in squares of `size` rows and channels."""
    return Stack(cells.count // size, _Binned(cells, size))


def binned_noise(noise: ExponentialNoise, size: int, channels: int) -> ExponentialNoise:
    def each(value: float | Tensor) -> float | Tensor:
        is_by_channel = isinstance(value, Tensor) and value.shape[-1:] == (channels,)
        return _pooled(torch.as_tensor(value), size) if is_by_channel else value

    f, eta = each(noise.f) / size**2, each(noise.eta)
    if isinstance(noise, ElectronicNoise):
        return ElectronicNoise(f, eta, sigma=each(noise.sigma) * size)
    return ExponentialNoise(f, eta)


def _pooled(values: Tensor, size: int) -> Tensor:
    return values.unfold(-1, size, size).mean(-1)
