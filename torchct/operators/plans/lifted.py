"""An operator between a volume and a detector's rows: a fan's maps, lifted along z.

It takes a few views at a time, so that it holds no copy of all the data.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchct.kernels.tables import BAND, BUNDLE, Rays
from torchct.operators.backends import cpu_volumes
from torchct.operators.backends.cpu import SampledMap
from torchct.operators.backends.reference import pairing

_SAMPLES_AT_ONCE = 1 << 21

# Applies a map, or its adjoint, to a stack. None stands for the compiled kernels.
Runner = Callable[[SampledMap, Tensor, bool], Tensor] | None


class Preparation(Protocol):
    """A linear map from some views of the data to what is sampled, and its adjoint."""

    def __call__(self, y: Tensor, views: slice) -> Tensor: ...

    def back(self, y: Tensor, views: slice) -> Tensor: ...


@dataclass(frozen=True)
class LiftedMap:
    """Each of `maps` joins its `views` of the prepared data to the volume's `slices`."""

    data_shape: tuple[int, ...]
    volume_shape: tuple[int, ...]
    slices: slice
    views: list[slice]
    maps: list[SampledMap]
    prepare: Preparation

    def apply(self, stack: Tensor, to_volume: bool, run: Runner) -> Tensor:
        result = stack.new_empty(len(stack), *(self.volume_shape if to_volume else self.data_shape))
        for item, out in zip(stack, result, strict=True):
            if to_volume:
                self._to_volume(item, out, run)
            else:
                for views, part in zip(self.views, self._from_volume(item, run), strict=True):
                    out[:, views] = self.prepare.back(part, views)
        return result

    def pairing(self, volumes: Tensor, data: Tensor, run: Runner) -> Tensor:
        """Return a scalar whose gradient to the geometry is that of volumes . apply(data)."""
        total = volumes.new_zeros(())
        for volume, y in zip(volumes, data, strict=True):
            parts = self._from_volume(volume, run)
            for views, plan in zip(self.views, self.maps, strict=True):
                with torch.no_grad():
                    part = next(parts)
                prepared = self.prepare(y[:, views], views)
                sides = volume[None, self.slices], prepared.detach()[None]
                total = total + (prepared * part).sum()
                total = total + pairing(plan, *(sides if self._volume_is_table else sides[::-1]))
        return total

    @property
    def _volume_is_table(self) -> bool:
        return isinstance(self.maps[0].passes[0].elements, Rays)

    def _to_volume(self, y: Tensor, out: Tensor, run: Runner) -> None:
        parts = (self.prepare(y[:, views], views) for views in self.views)
        if run is None:
            out[: self.slices.start], out[self.slices.stop :] = 0, 0
            cpu_volumes.from_all(self.maps, parts, self._volume_is_table, out[self.slices])
            return
        out.zero_()
        for plan, part in zip(self.maps, parts, strict=True):
            out[self.slices] += run(plan, part.contiguous()[None], self._volume_is_table)[0]

    def _from_volume(self, volume: Tensor, run: Runner) -> Iterator[Tensor]:
        volume, adjoint = volume[self.slices], not self._volume_is_table
        if run is None:
            return cpu_volumes.to_each(self.maps, volume, adjoint)
        return (run(plan, volume[None], adjoint)[0] for plan in self.maps)


def view_groups(shape: tuple[int, int, int], stride: int = 1) -> list[slice]:
    """Split the views of data of that shape into groups of whole bands, `stride` apart."""
    rows, views, channels = shape
    size = max(2, _SAMPLES_AT_ONCE // (rows * channels * BAND)) * BAND * stride
    spans = (range(first, min(first + size, views)) for first in range(0, views, size))
    return [slice(first, span.stop, stride) for span in spans for first in span[:stride]]


def bundled(target: Tensor, columns: int, tall: int) -> Tensor:
    """Order flat indices by tiles of `tall` rows, so that each tile makes a bundle."""
    row, column = target // columns, target % columns
    return (row // tall * columns + column // (BUNDLE // tall)).argsort(stable=True)
