"""Differences between neighbouring samples."""

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

Offset = tuple[int, ...]


class Differences:
    """[D x][k, ..., j] = x[j] - x[j + offsets[k]], over the last axes.

    It wraps round on every axis. `joined` says which of those pairs are real neighbours.
    """

    def __init__(self, offsets: Sequence[Offset]) -> None:
        self.offsets = tuple(offsets)
        self.axes = tuple(range(-len(self.offsets[0]), 0))

    def __call__(self, x: Tensor) -> Tensor:
        differences = x.expand(len(self.offsets), *x.shape).clone(
            memory_format=torch.contiguous_format
        )
        for k, offset in enumerate(self.offsets):
            for here, there in _blocks(x.shape, offset):
                differences[k][here].sub_(x[there])
        return differences

    def T(self, pairs: Tensor) -> Tensor:
        return pairs.sum(0) - self._to_partners(pairs)

    def _gram_diagonal(self, weights: Tensor) -> Tensor:
        return weights.sum(0) + self._to_partners(weights)

    def partners(self, x: Tensor) -> Tensor:
        """Return x[j + offsets[k]], as (offsets, *x.shape)."""
        return torch.stack([_rolled(x, offset, -1) for offset in self.offsets])

    def joined(self, x: Tensor, wrap: bool) -> Tensor:
        """Return 1 for pairs inside x, or across its end rows if they `wrap`, and otherwise 0."""
        inside = x.new_ones(len(self.offsets), *x.shape[self.axes[0] :])
        for mask, offset in zip(inside, self.offsets, strict=True):
            for axis, step in zip(self.axes, offset, strict=True):
                size = x.shape[axis]
                if not (wrap and axis == -2 and size > 2 * abs(step)):
                    beyond = min(abs(step), size)
                    mask.narrow(axis, size - beyond if step > 0 else 0, beyond).zero_()
        return inside.view(len(inside), *[1] * (x.ndim - len(self.axes)), *inside.shape[1:])

    def _to_partners(self, pairs: Tensor) -> Tensor:
        moved = (_rolled(p, offset, 1) for p, offset in zip(pairs, self.offsets, strict=True))
        return reduce(torch.add, moved)


def _blocks(shape: torch.Size, offset: Offset) -> list[tuple[Any, Any]]:
    """Return pairs of indices that cover (j, j + offset), to avoid the copy that a roll makes."""
    by_axis = []
    for size, step in zip(shape[-len(offset) :], offset, strict=True):
        step %= max(size, 1)
        parts = [(slice(size - step), slice(step, size)), (slice(size - step, size), slice(step))]
        by_axis.append(parts[: 1 + bool(step)])
    blocks = (zip(*parts, strict=True) for parts in itertools.product(*by_axis))
    return [((..., *here), (..., *there)) for here, there in blocks]


def _rolled(x: Tensor, offset: Offset, sign: int) -> Tensor:
    for axis, step in enumerate(offset, -len(offset)):
        x = x.roll(sign * step, axis) if step else x
    return x
