"""How thick a slab fits in memory."""

import bisect
import math
from dataclasses import dataclass

from torchct.methods.image_pwls import ImagePWLS
from torchct.objectives.roughness import is_compiled
from torchct.operators.fbp import FBP
from torchct.pipeline.limits import memory_at_hand
from torchct.pipeline.stages import Stage, prior_of

# Gigabytes, unless stated. Slabs of a solve overlap widely, so it gains more from thick ones.
_USUAL_FOR_FBP, _USUAL_FOR_A_SOLVE = 2.5, 8.0
# The most copies of a slab's rows and of its slices that are held at once.
_READ_ROWS, _FBP_SLICES, _TRUNCATED_ROWS = 2.3, 2.1, 8
_SOLVE_ROWS, _SOLVE_SLICES, _RIDGE_SLICES, _OTHER_SLICES = 12, 20, 28, 130
_WORKING = 1e8  # bytes, for the few views or rows that a step takes at a time


@dataclass(frozen=True)
class Budget:
    """Of the stage that makes a cone's images. `stated` is in gigabytes.

    If it `follows_others`, which restore the rows, those are held twice.
    """

    stage: Stage
    stated: float | None
    follows_others: bool = False

    def gigabytes(self, slices: range) -> float:
        """That these slices take."""
        stage, scene = self.stage, self.stage.scene
        assert scene.slab is not None
        slab, _ = scene.slab.around(slices, stage.margin)
        rays = len(slab.part) * math.prod(scene.scan.shape)
        if type(stage.module) is FBP:
            held = rays * (_TRUNCATED_ROWS if scene.truncation else 1 + self.follows_others)
            # Rows are read while no slices are held.
            samples = max(rays * _READ_ROWS, held + _FBP_SLICES * math.prod(slab.grid.shape))
        else:
            plane = scene.span if scene.can_widen else scene.grid
            is_lean = isinstance(stage.module, ImagePWLS) and is_compiled(stage.module.penalty)
            each = _SOLVE_SLICES if is_lean else _RIDGE_SLICES if prior_of(stage) else _OTHER_SLICES
            voxels = len(slab.slices_crossed()) * math.prod(plane.shape)
            samples = rays * _SOLVE_ROWS * (2 if scene.truncation else 1)
            samples += voxels * each
        return (samples * scene.dtype.itemsize + _WORKING) / 1e9

    def limit(self) -> float:
        """Unless stated, it grows to what the thinnest slabs need, if the machine has that."""
        if self.stated is not None:
            return self.stated
        usual = _USUAL_FOR_FBP if type(self.stage.module) is FBP else _USUAL_FOR_A_SOLVE
        at_hand = memory_at_hand() / 1e9
        return max(min(usual, at_hand / 2), min(1.5 * self._thinnest(), 0.75 * at_hand))

    def shortfall(self) -> str | None:
        """Why not even one slice at a time fits."""
        if (least := self._thinnest()) <= (limit := self.limit()):
            return None
        return f"its thinnest slab takes {least:.3g} GB, and slab_gigabytes allows {limit:.3g}"

    def slices_from(self, first: int, most: int) -> int:
        """The most that fit, made even over what is left."""
        fitting = bisect.bisect(
            range(1, most + 1), self.limit(), key=lambda n: self.gigabytes(range(first, first + n))
        )
        return math.ceil(most / math.ceil(most / max(fitting, 1)))

    def _thinnest(self) -> float:
        """Rays are steepest at the ends."""
        assert self.stage.scene.slab is not None
        ends = 0, self.stage.scene.slab.grid.shape[0] - 1
        return max(self.gigabytes(range(n, n + 1)) for n in ends)
