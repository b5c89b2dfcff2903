"""How thick a slab of a cone or a helix fits in memory."""

import bisect
import math
from dataclasses import dataclass
from functools import cached_property

from torchct._memory import memory_at_hand
from torchct.pipeline.solve.stage import Stage

# These are in gigabytes. Slabs of a solve overlap widely, so it gains more from thick ones.
_USUAL_FOR_FBP, _USUAL_FOR_A_SOLVE = 2.5, 8.0
_WHILE_READING, _WHILE_EXTENDING = 2.3, 8  # The copies of a slab's data that are held at once.
_WORKING = 1e8  # The bytes for the few views or rows that a step takes at a time.


@dataclass(frozen=True)
class Budget:
    """The memory of the stage that makes images. If it `follows_others`, data are held twice."""

    stage: Stage
    follows_others: bool = False

    def gigabytes(self, slices: range) -> float:
        """Return what it takes to make these slices."""
        stage, (slab, _) = self.stage, self.stage.slab_for(slices)
        (of_data, of_volume), rays = stage.needs.copies, math.prod(slab.orbit.scan.shape)
        voxels = math.prod(slab.volume.shape)
        if stage.solves:
            plane = slab.span if slab.can_widen else slab.plane
            voxels = len(slab.slices_crossed()) * math.prod(plane.shape)
        held = max(2 * of_data, _WHILE_EXTENDING) if slab.truncation else of_data
        samples = rays * (held + self.follows_others) + voxels * of_volume
        samples = max(samples, rays * _WHILE_READING)  # No slices are held then.
        return (samples * slab.settings.torch_dtype.itemsize + _WORKING) / 1e9

    @cached_property
    def limit(self) -> float:
        """`slab_gigabytes`. By default it grows to fit the thinnest slab, if it can."""
        if (stated := self.stage.setup.settings.slab_gigabytes) is not None:
            return stated
        usual = _USUAL_FOR_A_SOLVE if self.stage.solves else _USUAL_FOR_FBP
        at_hand = memory_at_hand() / 1e9
        return max(min(usual, at_hand / 2), min(1.5 * self._thinnest, 0.75 * at_hand))

    def shortfall(self) -> str | None:
        """Say why not even one slice at a time fits, if it does not."""
        if not (self.stage.setup.orbit.has_depth and self.stage.follows_slabs):
            return None
        if (least := self._thinnest) <= (limit := self.limit):
            return None
        enough = math.ceil(1000 * least) / 1000
        return f"its thinnest slab takes {enough:g} GB, and slab_gigabytes allows {limit:.3g}"

    def fitting(self, slices: range) -> range:
        """Return the first of the fewest equal slabs into which these slices fit."""
        if self.gigabytes(slices) <= self.limit:
            return slices
        counts = range(1, len(slices))
        most = bisect.bisect(counts, self.limit, key=lambda n: self.gigabytes(slices[:n]))
        return slices[: math.ceil(len(slices) / math.ceil(len(slices) / max(most, 1)))]

    @cached_property
    def _thinnest(self) -> float:
        """A cone's rays are steepest at the ends, and a helix has most views in the middle."""
        count = self.stage.setup.volume.shape[0]
        return max(self.gigabytes(range(n, n + 1)) for n in (0, count // 2, count - 1))
