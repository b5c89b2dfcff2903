"""A step of the stream that takes metal out of the data. The route puts it back into the images.

Without it no method meets the metal's bands, its starved rays or the aliasing of its edges.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchct._extents import Extent, Place
from torchct._findings import doubt, muted, note
from torchct._memory import memory_at_hand, memory_in_use
from torchct.corrections.metal import share_showing_metal
from torchct.geometry.grid import Grid, VolumeGrid, with_slices
from torchct.geometry.scans import Scan, detector_reach
from torchct.geometry.values import detached
from torchct.geometry.volumetric import AnyGrid, AnyScan, ray_heights, row_width
from torchct.methods.metal_artefacts import Metal
from torchct.methods.open_regions import channel_width, is_incomplete
from torchct.pipeline.setup import Setup
from torchct.pipeline.stream import ROWS, Block, SlidingBuffer, Stream, joined, overlap

_VIEWS_PROBED, _FEWEST_VIEWS = 48, 0.15  # The second is the share of those that must show metal.
_WIDEST_SLICE, _WIDEST_VOLUME, _ROWS_TOGETHER = 1024, 512, 64
_BYTES_A_SAMPLE, _USUAL_GIGABYTES = 40, 8.0  # The first counts for each voxel too.
_LEFT = "Some metal does no clear harm, and was left. correct.metal=true removes any bands anyway."
_TAKEN_OUT = (
    "Rays through metal were rebuilt, to remove its bands and flares: {}. The metal itself is from"
    " FBP. correct.metal=false keeps them as measured."
)


def shows_metal(y: Tensor) -> bool:
    """Return whether some rows (rows, views, channels) may hold metal. This is quick."""
    views = y.detach()[:, :: max(1, y.shape[1] // _VIEWS_PROBED)].cpu().contiguous()
    return share_showing_metal(views) > _FEWEST_VIEWS


def can_take_out_metal(setup: Setup) -> bool:
    """The rays are rebuilt from FBP, which needs a whole scan."""
    has_fbp = not (setup.orbit.why_no_fbp or is_incomplete(setup.fan, setup.plane))
    return bool(setup.settings.correct.metal) and has_fbp


def without_metal(y: Tensor, scan: Scan) -> Tensor:
    """Return one slice's line integrals as its tissue alone would give them."""
    if not shows_metal(y[None]) or is_incomplete(scan, _field(scan, _WIDEST_SLICE)):
        return y
    metal = Metal(y, scan, _field(scan, _WIDEST_SLICE))
    return metal.rebuilt() if metal.is_in_tissue else y


class TakeOutMetal:
    """Works on each slice of a stack. In 3D it takes a piece, with all that sees the same slices.

    Args:
        before: the stream up to this step.
    """

    def __init__(self, setup: Setup, before: Stream) -> None:
        self._setup, orbit = setup, setup.orbit
        self._context = SlidingBuffer(
            orbit.axis, orbit.pieces_to_mend, partial(orbit.mended, before)
        )
        self._last: tuple[range, Block | None] = range(0), None

    def __call__(self, block: Block) -> Block:
        if not shows_metal(block.y):
            return block
        found = joined(self._found_in(block), block.span(ROWS))
        if found.metal is None or found.shadow is None:
            return block
        metal, shadow = found.metal.to(block.y), found.shadow.to(block.y)
        trace, indices = metal != 0, self._setup.order.indices
        place = Place(block.first, block.first_view, None if indices is None else indices.numpy())
        note("mended", _TAKEN_OUT, Extent.of("reading", trace.cpu().numpy(), place))
        return replace(
            block,
            y=block.y - metal,
            mask=None if block.mask is None else block.mask | trace,
            excess=None if block.excess is None else block.excess * ~trace,
            metal=metal,
            shadow=shadow,
        )

    def _found_in(self, block: Block) -> Iterator[Block]:
        """Yield the block's rows, in runs that each have their metal if they hold any."""
        rows, orbit = block.span(ROWS), self._setup.orbit
        plain = Block(block.y.detach().cpu(), block.first, first_view=block.first_view)
        if not orbit.has_depth:
            scan, fan = detached(self._setup.scan), detached(self._setup.fan)
            for row in (plain.part(slice(n, n + 1)) for n in range(len(rows))):
                is_there = shows_metal(row.y)
                yield self._found(row, scan, _field(fan, _WIDEST_SLICE)) if is_there else row
        elif orbit.axis != ROWS:
            yield self._within(plain, block.span(orbit.axis))
        else:
            for first in range(rows.start - rows.start % _ROWS_TOGETHER, rows.stop, _ROWS_TOGETHER):
                piece = orbit.part[first : first + _ROWS_TOGETHER]
                yield self._within(plain.cut(ROWS, overlap(rows, piece)), piece)

    def _within(self, block: Block, piece: range) -> Block:
        if self._last[0] != piece:
            self._last = range(0), None  # Free the last before the next is made.
            self._last = piece, self._found_around(piece)
        if (found := self._last[1]) is None:
            return block
        return found.cut(ROWS, block.span(ROWS))

    @torch.no_grad()
    def _found_around(self, piece: range) -> Block | None:
        setup, orbit = self._setup, self._setup.orbit
        plane = _field(detached(setup.fan), _WIDEST_VOLUME)
        thickness = max(plane.spacing, row_width(orbit.scan))
        volume = VolumeGrid((1, *plane.shape), plane.spacing, thickness)
        low, high = (
            t.narrow(orbit.axis, piece.start, len(piece))
            for t in ray_heights(detached(orbit.scan), volume)
        )
        crossed = range(math.floor(low.min()), math.ceil(high.max()) + 1)
        near, slab = orbit.narrowed(with_slices(volume, crossed), crossed)
        scan = detached(near.scan_like(setup.fan))
        if not self._fits(math.prod(scan.shape) + math.prod(slab.shape)):
            return None
        with muted():  # Its other rows may not be among those that are asked for.
            data = self._context.load(near.part)
        data = Block(data.y.cpu(), data.first, first_view=data.first_view)
        found = self._found(data, scan, slab)
        return None if found.metal is None else found.cut(orbit.axis, piece).map(torch.clone)

    def _found(self, data: Block, scan: AnyScan, grid: AnyGrid) -> Block:
        y = data.y.reshape(scan.shape)
        metal = Metal(y, scan, grid)
        if (tissue := metal.taken_out(self._setup.settings.correct.metal is True)) is None:
            if metal.is_in_tissue:
                note("found", _LEFT)
            return data
        part = (y - tissue) * metal.trace
        return replace(data, metal=part.view_as(data.y), shadow=metal.shadow.view_as(data.y))

    def _fits(self, samples: int) -> bool:
        needed, left = _BYTES_A_SAMPLE * samples / 1e9, (memory_at_hand() - memory_in_use()) / 1e9
        if needed <= (self._setup.settings.slab_gigabytes or min(_USUAL_GIGABYTES, left)):
            return True
        doubt(
            "There seems to be metal, and its bands and flares were left: to remove them takes more"
            " memory. Raise slab_gigabytes, or add read.binning."
        )
        return False


def _field(scan: Scan, most: int) -> Grid:
    """Return the detector's field, in pixels as wide as a channel unless those are too many."""
    side = round(2 * detector_reach(scan).max().item() / channel_width(scan))
    return scan.default_grid(min(side, most))
