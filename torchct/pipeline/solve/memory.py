"""How thick a slab of a cone or a helix fits in memory."""

import bisect
import math
from dataclasses import dataclass
from functools import cached_property

from torchct._memory import memory_at_hand, memory_in_use
from torchct.operators.fbp import FBP
from torchct.operators.wedge import working_samples
from torchct.pipeline.config.recipes import Recipe
from torchct.pipeline.orbit import Helix
from torchct.pipeline.solve.close_views import views_together
from torchct.pipeline.solve.stage import Stage

# These are in gigabytes. Slabs of a solve overlap widely, so it gains more from thick ones.
_USUAL_FOR_FBP, _USUAL_FOR_A_SOLVE = 2.5, 8.0
_WHILE_READING, _WHILE_EXTENDING = 2.3, 8  # The copies of a slab's data that are held at once.
_WHILE_MENDING = 3  # The copies of the rows of a helix that pass through the steps together.
_WITH_MASK = 1.25
_WORKING = 1e8  # The bytes for the few views or rows that a step takes at a time.
# The default's least, over the thinnest slab. The wedge method's is mostly data that slabs share.
_AMPLE, _AMPLE_FOR_THE_WEDGE = 1.5, 1.25


@dataclass(frozen=True)
class Budget:
    """The memory of the stage that makes images. If it `follows_others`, they restore its data."""

    stage: Stage
    follows_others: bool = False

    @property
    def is_wedge(self) -> bool:
        return self._helix is not None and isinstance(self.stage.module, FBP)

    @cached_property
    def holds_mended(self) -> bool:
        """Whether a slab's data are also held as they were before they were restored.

        A large helix has no room for that, and a simulated one is held whole anyway.
        """
        if not (self._helix and self.follows_others) or self.stage.setup.truth_at:
            return True
        middle = self.stage.setup.volume.shape[0] // 2
        return 2 * self._gigabytes(range(middle, middle + 1), True) <= self._usual

    def gigabytes(self, slices: range, binning: int = 1) -> float:
        """Return what it takes to make these slices, if the cells were binned further."""
        return self._gigabytes(slices, self.follows_others and self.holds_mended, binning)

    @cached_property
    def limit(self) -> float:
        """`slab_gigabytes`. By default it grows to fit the thinnest slab, if it can."""
        settings = self.stage.setup.settings
        # So large a solve takes hours on a helix, so it must be asked for.
        is_unasked = self._helix and self.stage.solves and settings.method.candidates
        if settings.slab_gigabytes is not None or is_unasked:
            return self._usual
        ample = (_AMPLE_FOR_THE_WEDGE if self.is_wedge else _AMPLE) * self._thinnest
        return max(self._usual, min(ample, self._most))

    def shortfall(self) -> str | None:
        """Say why not even one slice at a time fits, if it does not."""
        if not (self.stage.setup.orbit.has_depth and self.stage.follows_slabs):
            return None
        if self._thinnest <= (limit := self.limit):
            return None
        return f"its thinnest slab takes {self._enough:g} GB, and slab_gigabytes allows {limit:.3g}"

    def advice(self) -> str:
        """Say what would mend a `shortfall`. A coarser grid would not, if the data fill it."""
        setup, left = self.stage.setup, (memory_at_hand() - memory_in_use()) / 1e9
        cures = [f"pass slab_gigabytes={self._enough:g}"]
        if self._thinnest > left:
            cures = [f"give the process {self._thinnest - left:.2g} GB more memory"]
        has_fbp = self.stage.solves and not setup.orbit.why_no_fbp
        if has_fbp and not Budget(Stage.made(Recipe("", FBP), setup), True).shortfall():
            cures.append("take method=kl_pwls")
        fitting = (n for n in (2, 4, 8) if not self._helix and self._thinnest_if(n) <= self.limit)
        if binning := next(fitting, None):
            cures.append(f"add read.binning={binning * setup.settings.read.binning}")
        return f"To go on, {', or '.join(cures)}."

    def fitting(self, slices: range) -> range:
        """Return the first of the fewest equal slabs into which these slices fit."""
        if self.gigabytes(slices) <= self.limit:
            return slices
        counts = range(1, len(slices))
        most = bisect.bisect(counts, self.limit, key=lambda n: self.gigabytes(slices[:n]))
        return slices[: math.ceil(len(slices) / math.ceil(len(slices) / max(most, 1)))]

    def _gigabytes(self, slices: range, holds_twice: bool, binning: int = 1) -> float:
        stage, (slab, _) = self.stage, self.stage.slab_for(slices)
        (of_data, of_volume), rays = stage.needs.copies, math.prod(slab.orbit.scan.shape)
        voxels = math.prod(slab.volume.shape)
        if stage.solves:
            plane = slab.span if slab.can_widen else slab.plane
            voxels = len(slab.slices_crossed()) * math.prod(plane.shape)
        rays //= binning  # A thin slab keeps about as many rows.
        if slab.settings.grid.shape is slab.settings.grid.spacing is None:  # It follows the cells.
            voxels //= binning**2
        if self.is_wedge:
            working = working_samples(slab.orbit.scan, voxels)
        else:
            held = max(2 * of_data, _WHILE_EXTENDING) if slab.truncation else of_data
            # Averaged views are held beside the data and their weights.
            copies = held - 1 if (together := views_together(stage)) == 1 else 1 + held / together
            working = rays * copies + voxels * of_volume
        # No slices are held while the data are read.
        if self._helix:  # Its mended data are copied as they slide.
            samples = rays * (1 + 2 * _WITH_MASK * holds_twice) + max(working, self._for_a_turn)
        else:
            samples = max(rays * (1 + holds_twice) + working, rays * _WHILE_READING)
        return (samples * slab.settings.torch_dtype.itemsize + _WORKING) / 1e9

    @property
    def _helix(self) -> Helix | None:
        return orbit if isinstance(orbit := self.stage.setup.orbit, Helix) else None

    @cached_property
    def _for_a_turn(self) -> float:
        """The samples that it takes to read and mend the longest piece of a helix."""
        helix = self._helix
        assert helix is not None
        rows = _WITH_MASK * helix.scan.rows + _WHILE_READING * helix.rows_read_at_once
        rows += _WHILE_MENDING * helix.rows_at_once
        return rows * max(map(len, helix.pieces_to_mend(helix.part))) * helix.scan.channels

    @cached_property
    def _usual(self) -> float:
        if (stated := self.stage.setup.settings.slab_gigabytes) is not None:
            return stated
        usual = _USUAL_FOR_A_SOLVE if self.stage.solves else _USUAL_FOR_FBP
        return min(usual, memory_at_hand() / 2e9, self._most)

    @cached_property
    def _most(self) -> float:
        """The most that the default may be. A helix's views may take no more than a file's."""
        most = 0.75 * (at_hand := memory_at_hand()) / 1e9
        if not self._helix:
            return most
        stated = self.stage.setup.settings.read.max_gigabytes
        return min(most, stated, max(at_hand - memory_in_use(), at_hand / 4) / 1e9)

    @property
    def _enough(self) -> float:
        return math.ceil(1000 * self._thinnest) / 1000

    @cached_property
    def _thinnest(self) -> float:
        return self._thinnest_if(1)

    def _thinnest_if(self, binning: int) -> float:
        """A cone's rays are steepest at the ends, and a helix has most views in the middle."""
        count = self.stage.setup.volume.shape[0]
        return max(self.gigabytes(range(n, n + 1), binning) for n in (0, count // 2, count - 1))
