"""An object that goes on beyond a volume's first or last slice.

Rays that leave the volume there have passed through matter which it cannot hold, and would pile it
up in its end slices. So the solve takes a longer volume, and its result is cut back.
"""

import math
from dataclasses import replace
from typing import Any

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


class Lengthening:
    """The volume to solve on: the projector's own, or one that holds every ray through that.

    It is longer as `stated`, or else if the data show matter beyond the projector's.

    Attributes:
        projector, weights: those to solve with. Rays that it cannot hold get no weight.
        guess: Hann FBP on its grid, if that was needed to decide.
    """

    def __init__(self, A: Any, y: Tensor, weights: Tensor, stated: bool | None) -> None:
        self.projector, self.weights, self._slices = A, weights, range(0)
        self.guess: Tensor | None = None
        if stated is False or not (isinstance(A, Projector) and isinstance(A.grid, VolumeGrid)):
            return
        self._count = count = A.grid.shape[0]
        low, high = ray_heights(A.scan, A.grid)
        crosses = (high > -1) & (low < count)
        leaves = crosses & ((low < 0) | (high > count - 1))
        if not leaves.any() or (stated is None and (y.numel() == 0 or y.is_meta)):
            return
        first, last = math.floor(low[crosses].min()), math.ceil(high[crosses].max())
        slices = range(min(first, 0), max(last + 1, count))
        longer = on_grid(A, with_slices(A.grid, slices))
        if stated is None:
            self.guess = backprojected(A.scan, longer.grid, y, "hann")
            own = self.guess.narrow(-3, -slices.start, count).contiguous()
            if not _fits_better(longer, self.guess, A, own, y, weights * leaves.to(y.device)):
                self.guess = own
                return
        held = (low >= slices.start) & (high <= slices.stop - 1)
        self.projector, self.weights, self._slices = longer, weights * held.to(y.device), slices

    def padded(self, volume: Tensor) -> Tensor:
        is_a_map = self._slices and volume.ndim > 2 and volume.shape[-3] > 1
        return continued(volume, self._slices) if is_a_map else volume

    def continued(self, beta: Any, solver: Solver, zero: Tensor) -> tuple[Any, Solver]:
        """Continue beta, and the bounds that a solver holds, for an unknown like `zero`."""
        if not self._slices:
            return beta, solver
        bounds_of(solver, zero)  # This refuses a wrong shape, which padding would hide.
        maps: dict[str, Any] = {name: self.padded(t) for name, t in maps_of(solver).items()}
        return self.padded(item_or_map("beta", beta, zero)), replace(solver, **maps)

    def cropped(self, volume: Tensor) -> Tensor:
        if not self._slices:
            return volume
        return volume.narrow(-3, -self._slices.start, self._count).contiguous()


@torch.no_grad()
def _fits_better(
    A: Projector, image: Tensor, short: Projector, part: Tensor, y: Tensor, weights: Tensor
) -> bool:
    """Return whether an image fits the rays far better than a part of it does."""
    if isinstance(A.scan, ConeBeam):  # A few of its views tell as much.
        views = slice(None, None, max(1, len(A.scan.angles) // _VIEWS_TRIED))
        scan = replace(A.scan, angles=A.scan.angles[views])
        short, A = (Projector(scan, B.grid, backend=B.backend) for B in (short, A))
        y, weights = y[..., views, :], weights[..., views, :]
    own, longer = (
        (weights * local_mean((y - p) * (weights > 0), wrap=False).square_()).sum((-3, -2, -1))
        for p in (short(part), A(image))
    )
    return bool((own > _LEAST_GAIN * longer).any())


def checked_length(long_object: bool | None) -> bool | None:
    one_of("long_object", long_object, (None, True, False))
    return long_object
