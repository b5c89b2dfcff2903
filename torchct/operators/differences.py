"""Differences between neighbouring samples."""

from collections.abc import Sequence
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
        return x - self.partners(x)

    def T(self, pairs: Tensor) -> Tensor:
        return self._to_both_ends(pairs, -1)

    def _gram_diagonal(self, weights: Tensor) -> Tensor:
        return self._to_both_ends(weights, 1)

    def partners(self, x: Tensor) -> Tensor:
        """Return x[j + offsets[k]], as (offsets, *x.shape)."""
        sides = x.shape[self.axes[0] :]
        # One wrapped margin on each axis serves all offsets, where a roll would copy for each.
        starts = []
        for axis, side, steps in zip(
            self.axes, sides, zip(*self.offsets, strict=True), strict=True
        ):
            steps = tuple(step if abs(step) < side else step % max(side, 1) for step in steps)
            before, after = max(0, -min(steps)), max(0, *steps)
            if before or after:
                x = torch.cat(
                    [x.narrow(axis, side - before, before), x, x.narrow(axis, 0, after)], axis
                )
            starts.append([slice(before + step, before + step + side) for step in steps])
        windows: list[Any] = [(..., *window) for window in zip(*starts, strict=True)]
        return torch.stack([x[window] for window in windows])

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

    def _to_both_ends(self, pairs: Tensor, sign: int) -> Tensor:
        total = pairs.sum(0)
        for part, offset in zip(pairs, self.offsets, strict=True):
            axes = [axis for axis in self.axes if offset[axis]]
            total.add_(part.roll([offset[axis] for axis in axes], axes), alpha=sign)
        return total
