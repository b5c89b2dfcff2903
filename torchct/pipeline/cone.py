"""Cone-beam scans: slab by slab, from the rows that each needs."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct._findings import doubt, muted
from torchct.geometry.cone import ConeBeam, row_at, slices_seen
from torchct.operators.fbp import FBP
from torchct.pipeline.budget import Budget
from torchct.pipeline.plan import Plan, through
from torchct.pipeline.reconstruct import Chunk, slices_at_once
from torchct.pipeline.settings import Settings
from torchct.pipeline.slab import Slab
from torchct.pipeline.stack import Slices, Stack, joined, surrounded
from torchct.pipeline.stages import Stage

_LONE_SLICE = 50  # FDK of one slice takes as long as this many more in a slab
_ROWS_PROBED = 16  # of a slab, for how wide the object is


class RowWindow:
    """The rows that were last asked for. Slabs overlap, and each row is read and mended once."""

    def __init__(self, stack: Stack, together: int) -> None:
        self._stack, self._together = stack, together
        self._held: Slices | None = None
        self._has_gradients = False

    def load(self, rows: range) -> Slices:
        if torch.is_grad_enabled() and not self._has_gradients:  # as when read for the report
            self._held = None
        held, pieces = self._held, []
        if held is not None and held.first <= rows.start < held.rows.stop:
            overlap = held.part(slice(rows.start - held.first, rows.stop - held.first))
            if len(overlap.y) == len(rows):
                return overlap
            pieces.append(overlap.map(torch.clone))
            del overlap
        held = self._held = None  # so that the old rows are freed before the new are read
        first = rows.start + sum(len(piece.y) for piece in pieces)
        self._held = joined(pieces, self._stack.in_blocks(first, rows.stop, self._together), rows)
        self._has_gradients = torch.is_grad_enabled()
        return self._held


@dataclass(frozen=True)
class BySlab:
    """The stages on sinograms take the detector's rows for slices. The last works in 3D."""

    plan: Plan
    scan: ConeBeam
    whole: Slab
    keeps_sinograms: bool
    gigabytes: float | None
    window: RowWindow = field(repr=False)

    @classmethod
    def of(cls, plan: Plan, scan: ConeBeam, settings: Settings) -> "BySlab":
        whole = plan.scene.slab
        assert whole is not None
        window = RowWindow(plan.turns, slices_at_once(plan.scene.scan))
        route = cls(plan, scan, whole, settings.write.sinogram, settings.slab_gigabytes, window)
        if route.plan.imaging.follows_slabs and (lack := route._budget.shortfall()):
            raise ValueError(
                f"{route.plan.imaging.recipe.name} does not fit: {lack}. Raise that, or add"
                " read.binning=2."
            )
        if len(seen := slices_seen(scan, whole.grid)) < route.count:
            doubt(f"The detector spans only slices {seen.start}:{seen.stop}. The others are 0.")
        return route

    @property
    def count(self) -> int:
        return self.whole.grid.shape[0]

    def together(self, first: int, most: int) -> int:
        return self._budget.slices_from(first, most) if self.plan.imaging.follows_slabs else most

    def rows_saved(self, slices: range) -> range:
        """Of the restored data, so that jobs which share out the slices share out the rows."""
        first, last = (-(-n * self.scan.rows // self.count) for n in (slices.start, slices.stop))
        return range(first, last)

    def __call__(self, first: int, last: int) -> Chunk:
        wanted, truth_at = range(first, last), self.plan.acquisition.truth_at
        images = self._images(self.plan.imaging, wanted, restored=True)
        sinograms = None
        if self.keeps_sinograms:
            sinograms = self._restored(self.rows_saved(wanted)).y[
                :, self.plan.scene.order.argsort()
            ]
        if truth_at is None:
            return Chunk(images, sinograms, None, None)
        return Chunk(images, sinograms, self._ramp(wanted), self._truth(wanted))

    def comparisons(self, indices: list[int]) -> Iterator[tuple[Tensor, Tensor | None]]:
        for one in (range(n, n + 1) for n in indices):
            yield self._ramp(one)[0], None if (truth := self._truth(one)) is None else truth[0]

    def baselines(self, indices: list[int], first: int, chunk: Chunk) -> list[Tensor]:
        """Ramp FDK of some slices of the slab that was just made, which starts at `first`."""
        middle = first + len(chunk.images) // 2  # half a slab is all that fits beside it
        halves = [n for n in indices if n < middle], [n for n in indices if n >= middle]
        return [baseline for half in halves if half for baseline in self._ramp_of(half)]

    def data(self, index: int) -> Slices:
        """The row that sees this slice at the axis."""
        row = row_at(self.scan, self.whole.grid.slice_positions()[index].item())
        return self.plan.turns.load(row, row + 1)

    @property
    def _budget(self) -> Budget:
        return Budget(self.plan.imaging, self.gigabytes, bool(self.plan.restorers))

    def _ramp_of(self, indices: list[int]) -> list[Tensor]:
        if indices[-1] - indices[0] > _LONE_SLICE * (len(indices) - 1):
            return [baseline for baseline, _ in self.comparisons(indices)]
        slab = self._ramp(range(indices[0], indices[-1] + 1))
        return [slab[n - indices[0]].clone() for n in indices]

    def _truth(self, slices: range) -> Tensor | None:
        if (truth_at := self.plan.acquisition.truth_at) is None:
            return None
        return truth_at(self.whole.grid.slice_positions()[slices.start : slices.stop])

    @torch.no_grad()
    def _ramp(self, slices: range) -> Tensor:
        with muted():
            ramp = replace(self.plan.fbp.recipe, source=FBP)
            return self._images(Stage.made(ramp, replace(self.plan.scene, truncation=None)), slices)

    def _images(self, stage: Stage, wanted: range, restored: bool = False) -> Tensor:
        seen, scene = slices_seen(self.scan, self.whole.grid), self.plan.scene
        own = range(max(wanted.start, seen.start), min(wanted.stop, seen.stop))
        if not own:
            return torch.zeros(
                len(wanted), *scene.grid.shape, dtype=scene.dtype, device=scene.device
            )
        slab, keep = self.whole, slice(own.start, own.stop)
        if stage.follows_slabs:
            slab, keep = slab.around(own, stage.margin)
        data = self._restored(slab.part) if restored else self.window.load(slab.part)
        stage = self.plan.widened(stage, data.y[:: -(-len(data.y) // _ROWS_PROBED)]).on_slab(slab)
        images = stage(data)[keep]
        before, after = own.start - wanted.start, wanted.stop - own.stop
        return pad(images, (0, 0, 0, 0, before, after)) if before or after else images

    def _restored(self, rows: range) -> Slices:
        stages = self.plan.restorers
        reach, count = sum(stage.needs.reach for stage in stages), self.plan.turns.count
        if not rows:
            return self.window.load(range(1)).part(slice(0, 0))
        data = self.window.load(surrounded(rows, reach, count))
        if not stages:
            return data
        together, held = slices_at_once(self.plan.scene.scan), Stack.of(data)

        def blocks() -> Iterator[Slices]:
            for first in range(rows.start - data.first, rows.stop - data.first, together):
                around, keep = held.around(
                    first, min(first + together, rows.stop - data.first), reach
                )
                yield through(stages, around).part(keep)

        return joined([], blocks(), rows)
