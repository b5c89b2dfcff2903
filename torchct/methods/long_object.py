"""An object that goes on beyond a volume's first or last slice.

Rays that leave the volume there have passed through matter which it cannot hold, and would pile it
up in its end slices. So the solve takes a longer volume, and its result is cut back.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchct._checks import one_of
from torchct._parameters import item_or_map
from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import VolumeGrid, with_slices
from torchct.geometry.volumetric import ray_heights
from torchct.methods.first_guess import backprojected, continued
from torchct.noise.models import local_mean
from torchct.operators.projector import Projector, on_grid
from torchct.solvers.iterative import Solver, bounds_of, maps_of

# An object that ends with the volume gives up to about 2, and one that goes far beyond it hundreds.
_LEAST_GAIN = 3.5
_VIEWS_TRIED = 48


@dataclass(frozen=True)
class Lengthening:
    """The `slices` that hold every ray through a volume of `count`, and which rays they hold."""

    projector: Projector
    slices: range
    count: int
    held: Tensor

    @classmethod
    def needed(cls, A: Any, y: Tensor, weights: Tensor, stated: bool | None) -> Self | None:
        """As `stated`; or else if the data show matter beyond the volume."""
        if stated is False or not (isinstance(A, Projector) and isinstance(A.grid, VolumeGrid)):
            return None
        count = A.grid.shape[0]
        low, high = ray_heights(A.scan, A.grid)
        crosses = (high > -1) & (low < count)
        leaves = crosses & ((low < 0) | (high > count - 1))
        if not leaves.any():
            return None
        first, last = math.floor(low[crosses].min()), math.ceil(high[crosses].max())
        slices = range(min(first, 0), max(last + 1, count))
        held = (low >= slices.start) & (high <= slices.stop - 1)
        longer = cls(on_grid(A, with_slices(A.grid, slices)), slices, count, held.to(y.device))
        if stated is None:
            can_tell = y.numel() > 0 and not y.is_meta
            stated = can_tell and longer._explains(A, y, weights * leaves.to(y.device))
        return longer if stated else None

    def padded(self, volume: Tensor) -> Tensor:
        return (
            continued(volume, self.slices) if volume.ndim > 2 and volume.shape[-3] > 1 else volume
        )

    def setting(self, name: str, value: Any, zero: Tensor) -> Tensor:
        """A number, one an item, or a map, for an unknown like `zero`."""
        return self.padded(item_or_map(name, value, zero))

    def solver(self, solver: Solver, zero: Tensor) -> Solver:
        """Continue the bounds that a solver holds for an unknown like `zero`."""
        bounds_of(solver, zero)  # This refuses a wrong shape, which padding would hide.
        maps: dict[str, Any] = {name: self.padded(t) for name, t in maps_of(solver).items()}
        return replace(solver, **maps)

    def cropped(self, volume: Tensor) -> Tensor:
        return volume.narrow(-3, -self.slices.start, self.count).contiguous()

    @torch.no_grad()
    def _explains(self, short: Projector, y: Tensor, weights: Tensor) -> bool:
        """Whether FBP of the longer volume fits the rays far better than its middle part does."""
        guess = backprojected(short.scan, self.projector.grid, y, "hann")
        A = self.projector
        if isinstance(A.scan, ConeBeam):  # a few of its views tell as much
            views = slice(None, None, max(1, len(A.scan.angles) // _VIEWS_TRIED))
            scan = replace(A.scan, angles=A.scan.angles[views])
            short, A = (Projector(scan, B.grid, backend=B.backend) for B in (short, A))
            y, weights = y[..., views, :], weights[..., views, :]
        own, longer = (
            (weights * local_mean((y - p) * (weights > 0), wrap=False).square_()).sum((-3, -2, -1))
            for p in (short(self.cropped(guess)), A(guess))
        )
        return bool((own > _LEAST_GAIN * longer).any())


def checked_length(long_object: bool | None) -> bool | None:
    one_of("long_object", long_object, (None, True, False))
    return long_object
