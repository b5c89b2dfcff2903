"""The one route to images: ask the orbit for a chunk's data, restore them, reconstruct, crop."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from torchct._findings import muted
from torchct._progress import progress_bar
from torchct.operators.rough_fbp import RoughFBP
from torchct.pipeline.config.recipes import Recipe
from torchct.pipeline.solve.close_views import averaged, views_together
from torchct.pipeline.solve.memory import Budget
from torchct.pipeline.solve.plan import Plan
from torchct.pipeline.solve.stage import Stage, through
from torchct.pipeline.stream import ROWS, Block, SlidingBuffer, hull, joined, overlap, within

# Iterations on a result above this many voxels take seconds. Twice as many would not lessen its
# error, so its solves stop within half their noise, however thick its slabs are.
_LARGE_VOLUME, _ITS_ACCURACY = 128**3, 0.5
# FBP of the metal's shadow is 1 inside it, and rings outside.
_LEAST_OF_METAL, _ITS_RAMP = 0.2, 0.4
_METALS_RIM = 3  # pixels


@dataclass(frozen=True)
class Chunk:
    """Some slices of the result.

    Attributes:
        sinograms: as they went into the last step, with the views as they were stored.
        baseline: ramp FBP of the data, if it is at hand or there is a truth to judge it by.
    """

    images: Tensor
    sinograms: Tensor | None
    baseline: Tensor | None
    truth: Tensor | None


class Route:
    """Makes any slices of a plan. Methods on sinograms take the detector's rows for slices."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self._setup, orbit = plan, plan.setup, plan.setup.orbit
        self._reach = sum(stage.needs.reach for stage in plan.restorers)
        # The buffers must not refer to the route, or their data would outlive it.
        self._mended = _mended_buffer(plan, plan.stages)
        restore = partial(_restored, plan, self._mended, self._reach)
        self._restored = SlidingBuffer(orbit.axis, orbit.pieces_to_restore, restore)
        self._budget = Budget(plan.imaging, bool(plan.restorers))

    @property
    def holds_mended(self) -> bool:
        """Whether `baselines` finds a chunk's data at hand. If not, it mends them anew."""
        return self._budget.holds_mended

    def portions(self, slices: range) -> Iterator[range]:
        """Split some slices into the chunks that are made together."""
        stage, orbit = self.plan.imaging, self._setup.orbit
        most = orbit.slices_at_once(self._setup.volume, stage.solves)
        while slices:
            chunk = slices[:most]
            if orbit.has_depth and stage.follows_slabs:
                chunk = self._budget.fitting(chunk)
            yield chunk
            slices = slices[len(chunk) :]

    def chunks(self, wanted: range, done: int = 0) -> Iterator[tuple[range, Chunk, float]]:
        """Yield each chunk that is not yet `done`, with its slices and the seconds that it took."""
        is_long, stage = next(self.portions(wanted)) != wanted, self.plan.imaging
        if self._budget.is_wedge:  # It keeps nothing of its data, not even for a gradient.
            parts = (
                stage.slab_for(slices)[0].orbit.part for slices in self.portions(wanted[done:])
            )
            buffer = self._restored if self.plan.restorers else self._mended
            buffer.slide_in_place(max(map(len, parts), default=0))
        with progress_bar(is_long, total=len(wanted), initial=done, unit="slice") as bar:
            for slices in self.portions(wanted[done:]):
                start = time.perf_counter()
                chunk = self(slices)
                if not chunk.images.detach().sum().isfinite():
                    raise ValueError(
                        f"The method gave NaN or infinite values, at or after slice {slices.start}."
                        " Check its settings, and the data's range."
                    )
                yield slices, chunk, time.perf_counter() - start
                bar.update(len(slices))
                del chunk  # Free it before the next is made.

    def __call__(self, slices: range) -> Chunk:
        setup, sinograms = self._setup, None
        images = self._images(self.plan.imaging, slices, restored=True)
        truth = setup.truth_at(slices) if setup.truth_at else None
        baseline = images.detach() if self.plan.is_ramp else None
        if truth is not None and baseline is None:
            baseline = self.baselines(slices)
        if setup.settings.write.sinogram:
            rows = setup.orbit.rows_saved(setup.volume, slices)
            data = self._load(rows, True) if rows else Block(images.new_zeros(0, *setup.fan.shape))
            sinograms = setup.order.unsort(data.with_metal)
        return Chunk(images, sinograms, baseline, truth)

    @torch.no_grad()
    @muted()
    def baselines(self, slices: range) -> Tensor:
        """Return ramp FBP of some slices, which may have a step, from data that are only mended."""
        is_one_slab = self._setup.orbit.has_depth or slices.step == 1
        slabs = [slices] if is_one_slab else [range(n, n + 1) for n in slices]
        parts = [self._images(self._ramp, slab, restored=False) for slab in slabs]
        return parts[0] if is_one_slab else torch.cat(parts)

    @muted()
    def sinogram(self, index: int) -> Block:
        """Return the mended data of the row that best shows a slice."""
        orbit = self._setup.orbit
        row = orbit.row_showing(self._setup.volume, index)
        rows, views = range(row, row + 1), self._setup.narrowed(range(index, index + 1)).orbit.part
        if orbit.axis == ROWS:
            return self._mended.load(rows)
        # A helix's buffer may hold no mask, so mend the rows that went through the steps together.
        together = range(self.plan.stream.count)[row - row % orbit.rows_at_once :]
        ends, pieces = (
            (together.start, together[: orbit.rows_at_once].stop),
            orbit.pieces_to_mend(views),
        )
        blocks = (self.plan.stream.during(piece).load(*ends).cut(ROWS, rows) for piece in pieces)
        return joined(blocks, hull(pieces), orbit.axis).cut(orbit.axis, views)

    def uncorrected(self) -> "Route | None":
        """Free the data, and return the same route for them as they were measured."""
        self._restored.clear()
        self._mended.clear()
        plan = self.plan.uncorrected()
        return None if plan is None else Route(plan)

    @cached_property
    def _ramp(self) -> Stage:
        return self._fbp()

    def _fbp(self, **settings: Any) -> Stage:
        recipe = Recipe("FBP", partial(RoughFBP, **settings))
        return Stage.made(recipe, replace(self._setup, truncation=None))

    def _images(self, stage: Stage, wanted: range, restored: bool) -> Tensor:
        setup = self._setup
        if not (seen := overlap(wanted, setup.orbit.slices_seen(setup.volume))):
            shape = len(wanted), *setup.plane.shape
            return torch.zeros(shape, dtype=setup.settings.torch_dtype, device=setup.device)
        slab, keep = stage.slab_for(seen)
        data = self._load(slab.orbit.part, restored)
        metal = 0 if data.metal is None else self._metal(stage, seen, data)
        data = setup.weighted(data) if stage.needs.takes == "weights" else data
        stage = self.plan.widened(stage, slab, data.y)
        if (together := views_together(stage)) > 1:
            stage, slab, data = averaged(stage, slab, data, together)
        stage = stage.on(slab)
        if setup.orbit.has_depth and math.prod(setup.volume.shape) > _LARGE_VOLUME:
            stage = stage.with_default_accuracy(_ITS_ACCURACY / math.sqrt(together), data.y)
        images, before = stage(data, keep), wanted.index(seen.start)
        images = images if data.metal is None else images + metal
        after = len(wanted) - len(seen) - before
        return pad(images, (0, 0, 0, 0, before, after)) if before or after else images

    @muted()
    def _metal(self, stage: Stage, slices: range, data: Block) -> Tensor:
        """Return FBP of what was taken out of the data, where the metal is and nowhere else."""

        def image(fbp: Stage, y: Tensor | None) -> Tensor:
            assert y is not None
            slab, keep = fbp.slab_for(slices)
            part = Block(y, data.first, first_view=data.first_view)
            return fbp.on(slab)(part.cut(slab.orbit.axis, slab.orbit.part), keep)

        inside = image(self._fbp(window="hann"), data.shadow)
        share = ((inside - _LEAST_OF_METAL) / _ITS_RAMP).clamp(0, 1)
        # Beside a solve's tissue, Hann's metal would be too soft, and the ramp's would ring.
        metal = image(self._fbp(**stage.filter or {"window": "cosine"}), data.metal)
        # Around it, what is below 0 is a dark flare. Further in, it may be a hollow.
        is_inner = max_pool2d(1 - share, 2 * _METALS_RIM + 1, 1, _METALS_RIM) < 0.5
        return share * metal.where(is_inner, metal.relu())

    def _load(self, span: range, restored: bool) -> Block:
        if not (restored or self.holds_mended):
            self._restored.clear()
            self._mended.clear()
            return _mended_buffer(self.plan, ()).load(span)
        if not (restored and self.plan.restorers):
            return self._mended.load(span)
        if self.holds_mended:  # Reading it all at once is faster, too.
            orbit = self._setup.orbit
            self._mended.load(orbit.context(hull(orbit.pieces_to_restore(span)), self._reach))
        restored_data = self._restored.load(span)
        if not self.holds_mended:
            self._mended.clear()
        return restored_data


def _mended_buffer(plan: Plan, stages: Sequence[Stage]) -> SlidingBuffer:
    orbit = plan.setup.orbit

    def mended(piece: range) -> Iterator[Block]:
        blocks = orbit.mended(plan.stream, piece)
        return blocks if orbit.axis == ROWS else map(partial(_only_for, stages), blocks)

    return SlidingBuffer(orbit.axis, orbit.pieces_to_mend, mended)


def _restored(plan: Plan, mended: SlidingBuffer, reach: int, piece: range) -> Iterator[Block]:
    orbit, (*earlier, last) = plan.setup.orbit, plan.restorers
    data = mended.load(orbit.context(piece, reach))
    if any(stage.needs.takes == "weights" for stage in plan.stages):
        data = plan.setup.weighted(data)
    data = through(earlier, data)
    rows = within(data.cut(orbit.axis, piece).span(ROWS), data.span(ROWS))
    restored = replace(data.part(rows), y=last(data, rows))
    yield _only_for([plan.imaging], restored.cut(orbit.axis, piece))


def _only_for(stages: Sequence[Stage], block: Block) -> Block:
    """Drop the mask and the weights, if none of the stages that are to come takes them."""
    is_taken = any(stage.needs.takes for stage in stages)
    return block if is_taken else replace(block, mask=None, weights=None, excess=None)
