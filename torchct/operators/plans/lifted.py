"""An operator between a volume and a detector's rows: a fan's maps, lifted along z.

It takes a few views at a time, so that it holds no copy of all the data.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from torchct.kernels.tables import BAND, BUNDLE, Rays
from torchct.operators.backends import cpu_volumes
from torchct.operators.backends.cpu import SampledMap
from torchct.operators.backends.reference import pairing

_SAMPLES_AT_ONCE = 1 << 22

# Applies a map, or its adjoint, to a stack. None stands for the compiled kernels.
Runner = Callable[[SampledMap, Tensor, bool], Tensor] | None


class Preparation(Protocol):
    """A linear map from some views of the data to what is sampled, and its adjoint."""

    def __call__(self, y: Tensor, views: slice) -> Tensor: ...

    def back(self, y: Tensor, views: slice) -> Tensor: ...

    def pairing(self, y: Tensor, part: Tensor, views: slice) -> Tensor:
        """Return a scalar whose gradient to the geometry is that of part . self(y)."""
        return (self(y, views) * part).sum()


@dataclass(frozen=True)
class LiftedMap:
    """Each of `maps` joins its `views` of the prepared data to the volume's `slices`."""

    data_shape: tuple[int, ...]
    volume_shape: tuple[int, ...]
    slices: slice
    views: list[slice]
    maps: list[SampledMap]
    prepare: Preparation

    def apply(self, stack: Tensor, adjoint: bool, run: Runner) -> Tensor:
        to_volume = adjoint == self._volume_is_table
        result = stack.new_empty(len(stack), *(self.volume_shape if to_volume else self.data_shape))
        for item, out in zip(stack, result, strict=True):
            if to_volume:
                self._to_volume(item, out, run)
            else:
                for views, part in self._from_volume(item, run):
                    out[:, views] = self.prepare.back(part, views)
        return result

    def pairing(self, x: Tensor, y: Tensor, run: Runner) -> Tensor:
        """Return a scalar whose gradient to the geometry is that of y . apply(x)."""
        total, is_table = x.new_zeros(()), self._volume_is_table
        for volume, data in zip(*((x, y) if is_table else (y, x)), strict=True):
            for views, part in self._from_volume(volume, run):
                total = total + self.prepare.pairing(data[:, views], part, views)
            read, own = partial(self._read, data), volume[self.slices]
            if run is None:
                total = total + cpu_volumes.pairing(self.maps, self.views, read, own, is_table)
                continue
            for views, plan in zip(self.views, self.maps, strict=True):
                sides = own[None], read(views)[None]
                total = total + pairing(plan, *(sides if is_table else sides[::-1]))
        return total

    @torch.no_grad()
    def _read(self, y: Tensor, views: slice) -> Tensor:
        return self.prepare(y[:, views], views)

    @property
    def _volume_is_table(self) -> bool:
        return isinstance(self.maps[0].passes[0].elements, Rays)

    def _to_volume(self, y: Tensor, out: Tensor, run: Runner) -> None:
        read, adjoint = partial(self._read, y), self._volume_is_table
        if run is None:
            out[: self.slices.start], out[self.slices.stop :] = 0, 0
            cpu_volumes.from_all(self.maps, self.views, read, adjoint, out[self.slices])
            return
        out.zero_()
        for plan, views in zip(self.maps, self.views, strict=True):
            out[self.slices] += run(plan, read(views).contiguous()[None], adjoint)[0]

    def _from_volume(self, volume: Tensor, run: Runner) -> Iterator[tuple[slice, Tensor]]:
        """Yield some views at a time, with what the maps give for them."""
        volume, adjoint = volume[self.slices], not self._volume_is_table
        if run is None:
            yield from cpu_volumes.to_each(self.maps, self.views, volume, adjoint)
            return
        for views, plan in zip(self.views, self.maps, strict=True):
            with torch.no_grad():
                part = run(plan, volume[None], adjoint)[0]
            yield views, part


def view_groups(shape: tuple[int, int, int], stride: int = 1) -> list[slice]:
    """Split the views of data of that shape into groups of whole bands, `stride` apart."""
    rows, views, channels = shape
    size = max(2, _SAMPLES_AT_ONCE // (rows * channels * BAND)) * BAND * stride
    spans = (range(first, min(first + size, views)) for first in range(0, views, size))
    return [slice(first, span.stop, stride) for span in spans for first in span[:stride]]


def bundled(target: Tensor, columns: int, strip: int = 16) -> Tensor:
    """Order ascending flat indices by square tiles, each of which makes a bundle.

    The tiles go down a `strip` of columns, so that neighbours find what they read in the cache.
    """
    row, column, side = target // columns, target % columns, math.isqrt(BUNDLE)
    tile = (column // strip << 32) + row // side
    return (tile * strip + column % strip).argsort(stable=True)
