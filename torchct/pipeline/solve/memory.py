"""How thick a slab of a cone or a helix fits in memory."""

import bisect
import math
from dataclasses import dataclass
from functools import cached_property

from torchct._memory import memory_at_hand
from torchct.operators.fbp import FBP
from torchct.operators.plans.parallel_views import ParallelViews
from torchct.pipeline.config.recipes import Recipe
from torchct.pipeline.setup import Setup
from torchct.pipeline.solve.stage import Stage
from torchct.pipeline.stream import ROWS, VIEWS

# These are in gigabytes. Slabs of a solve overlap widely, so it gains more from thick ones.
_USUAL_FOR_FBP, _USUAL_FOR_A_SOLVE = 2.5, 8.0
_WHILE_READING, _WHILE_EXTENDING = 2.3, 8  # The copies of a slab's data that are held at once.
_WORKING = 1e8  # The bytes for the few views or rows that a step takes at a time.
_WITH_MASK = 1.25
_WHILE_MENDING = 6  # The copies of the rows that pass through the corrections together.
# The wedge method takes so many directions at once, and holds so many copies of them as it filters.
_DIRECTIONS, _WHILE_FILTERING = 96, 8
# A chunk is worth this much more memory than the thinnest, with which the next shares its data.
_BEYOND_THINNEST, _BEYOND_THINNEST_WEDGE = 1.5, 1.25


@dataclass(frozen=True)
class Budget:
    """The memory of the stage that makes images. If it `follows_others`, they restore its data."""

    stage: Stage
    follows_others: bool = False

    @property
    def is_wedge(self) -> bool:
        return self.stage.setup.orbit.axis == VIEWS and isinstance(self.stage.module, FBP)

    @cached_property
    def holds_mended(self) -> bool:
        """Whether a slab's data are also held as they were before they were restored.

        A large helix has no room for that, and a simulated one is held whole anyway.
        """
        setup = self.stage.setup
        if setup.orbit.axis == ROWS or setup.truth_at or not self.follows_others:
            return True
        return 2 * self._gigabytes(self._middle, True) <= self._usual

    def gigabytes(self, slices: range) -> float:
        """Return what it takes to make these slices."""
        return self._gigabytes(slices, self.follows_others and self.holds_mended)

    def _gigabytes(self, slices: range, holds_twice: bool) -> float:
        stage, (slab, _) = self.stage, self.stage.slab_for(slices)
        (of_data, of_volume), rays = stage.needs.copies, math.prod(slab.orbit.scan.shape)
        voxels = math.prod(slab.volume.shape)
        if stage.solves:
            plane = slab.span if slab.can_widen else slab.plane
            voxels = len(slab.slices_crossed()) * math.prod(plane.shape)
        if self.is_wedge:
            working = _for_the_wedge(slab) + voxels * (of_volume + 1)
        else:
            held = max(2 * of_data, _WHILE_EXTENDING) if slab.truncation else of_data
            working = rays * (held - 1) + voxels * of_volume
        if slab.orbit.axis == ROWS:
            # No slices are held while the data are read.
            samples = max(rays * (1 + holds_twice) + working, rays * _WHILE_READING)
        else:
            # The last turn that was mended waits for the next slab. A turn is read whole.
            turn, mending = self._turn, _WHILE_MENDING * slab.orbit.rows_at_once
            reading = turn * (_WITH_MASK + mending / slab.orbit.scan.rows)
            samples = rays * (1 + 2 * _WITH_MASK * holds_twice) + turn * _WITH_MASK
            samples += max(working, reading)
        return (samples * slab.settings.torch_dtype.itemsize + _WORKING) / 1e9

    @cached_property
    def limit(self) -> float:
        """`slab_gigabytes`. By default it grows to fit the thinnest slab, if it can."""
        if self.stage.setup.settings.slab_gigabytes is not None:
            return self._usual
        ample = (_BEYOND_THINNEST_WEDGE if self.is_wedge else _BEYOND_THINNEST) * self._thinnest
        return max(self._usual, min(ample, self._most))

    @property
    def _usual(self) -> float:
        if (stated := self.stage.setup.settings.slab_gigabytes) is not None:
            return stated
        usual = _USUAL_FOR_A_SOLVE if self.stage.solves else _USUAL_FOR_FBP
        return min(usual, memory_at_hand() / 2e9, self._most)

    @property
    def _most(self) -> float:
        """The most that the default may be. A helix's views may take no more than a file's."""
        setup = self.stage.setup
        stated = setup.settings.read.max_gigabytes if setup.orbit.axis == VIEWS else math.inf
        return min(stated, 0.75 * memory_at_hand() / 1e9)

    @cached_property
    def _turn(self) -> int:
        """The rays of the longest piece of a helix that is mended at once."""
        orbit = self.stage.setup.orbit
        longest = max(map(len, orbit.pieces_to_mend(orbit.part)))
        return longest * orbit.scan.rows * orbit.scan.channels

    @property
    def _middle(self) -> range:
        return range(middle := self.stage.setup.volume.shape[0] // 2, middle + 1)

    def shortfall(self) -> str | None:
        """Say why not even one slice at a time fits, if it does not."""
        if not (self.stage.setup.orbit.has_depth and self.stage.follows_slabs):
            return None
        if (least := self._thinnest) <= (limit := self.limit):
            return None
        enough = math.ceil(1000 * least) / 1000
        return f"its thinnest slab takes {enough:g} GB, and slab_gigabytes allows {limit:.3g}"

    def advice(self) -> str:
        """Say what would mend a `shortfall`. Only what can help is named."""
        setup, at_hand = self.stage.setup, memory_at_hand() / 1e9
        cures = [f"pass slab_gigabytes={math.ceil(1000 * self._thinnest) / 1000:g}"]
        if self._thinnest > at_hand:
            cures = [f"run it where a process can have more than these {at_hand:.3g} GB"]
        if self.stage.solves:
            analytic = Budget(Stage.made(Recipe("FBP", FBP), setup), follows_others=True)
            cures += [] if analytic.shortfall() else ["take method=kl_pwls"]
        if setup.orbit.axis == ROWS:
            cures += [f"add read.binning={2 * setup.settings.read.binning}"]
        return f"To go on, {', or '.join(cures)}."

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


def _for_the_wedge(slab: Setup) -> float:
    """Return the samples of the parallel views that the wedge method holds at once."""
    scan, views = slab.orbit.scan, ParallelViews(slab.orbit.scan)
    half_turns, filtering = 2 * scan.views / scan.views_per_turn, _WHILE_FILTERING
    directions = min(_DIRECTIONS, scan.views_per_turn / 2)
    copies = half_turns + filtering * (2 if slab.truncation else 1)
    return copies * directions * views.rows * views.channels
