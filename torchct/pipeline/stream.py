"""Line integrals that are read a block at a time, and pass through steps on their way."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchct._findings import muted

ROWS, VIEWS = 0, 1  # The axes along which data can be streamed.
# Each with what its absence stands for.
_FOR_EACH_SAMPLE = {
    "y": 0,
    "mask": 1,
    "weights": 1,
    "saturated": 0,
    "excess": 0,
    "metal": 0,
    "shadow": 0,
}


@dataclass(frozen=True)
class Block:
    """Some of a scan's data, as (rows, views, channels). A stack's slices count as its rows.

    Attributes:
        first, first_view: the place of its first row and view in the whole scan.
        mask: False where y is unusable or was filled in.
        weights: one over the variance, if that is not the noise model's.
        saturated: True where a reading is at the detector's limit, until that joins the mask.
        excess: what exp(-y) has over the counts' own transmission, for a method that takes those.
        metal, shadow: what was taken out of y for metal's sake, and each ray's length within that.
    """

    y: Tensor
    first: int = 0
    mask: Tensor | None = None
    weights: Tensor | None = None
    first_view: int = 0
    saturated: Tensor | None = None
    excess: Tensor | None = None
    metal: Tensor | None = None
    shadow: Tensor | None = None

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.y))

    @property
    def views(self) -> slice:
        return slice(self.first_view, self.first_view + self.y.shape[VIEWS])

    @property
    def with_metal(self) -> Tensor:
        return self.y if self.metal is None else self.y + self.metal

    @property
    def is_plain(self) -> bool:
        """Whether the noise model alone gives its weights."""
        return self.mask is self.weights is self.metal is None

    def span(self, axis: int) -> range:
        own = self.views if axis == VIEWS else self.rows
        return range(own.start, own.stop)

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Apply a change to y, and to all else that it holds for each sample."""
        held: dict[str, Any] = {name: getattr(self, name) for name in _FOR_EACH_SAMPLE}
        held = {name: change(t) for name, t in held.items() if t is not None}
        return replace(self, **held)

    def mixed(self, mixture: Self, mix: Callable[[Tensor], Tensor]) -> Self:
        """Return a `mixture` of its samples, with the excess of counts that were mixed alike."""
        if self.excess is None:
            return mixture
        return replace(mixture, excess=(-mixture.y).exp() - mix((-self.y).exp() - self.excess))

    def part(self, rows: slice, views: slice = slice(0, None)) -> Self:
        """Return some rows and views, which count from this block's first."""
        first, first_view = self.first + rows.start, self.first_view + views.start
        return replace(self.map(lambda t: t[rows, views]), first=first, first_view=first_view)

    def cut(self, axis: int, span: range) -> Self:
        """Return some rows or views, which count from the whole scan's first."""
        own = within(span, self.span(axis))
        return self.part(slice(0, None), own) if axis == VIEWS else self.part(own)


Step = Callable[[Block], Block]


@dataclass(frozen=True)
class Stream:
    """A source of `count` rows, and the steps that each block of them passes through.

    Attributes:
        source: reads some rows and views.
        best_row: the row on which settings are chosen, if the middle one shows too little.
        views: those that it gives.
        seconds: the time that it took to read and mend what it holds, if that was measured.
    """

    count: int
    source: Callable[[slice, slice], Block]
    steps: tuple[Step, ...] = ()
    best_row: int | None = None
    views: slice = field(default_factory=lambda: slice(0, None))
    seconds: float = 0.0

    @classmethod
    def of(cls, block: Block) -> Self:
        return cls(len(block.y), block.part)

    def then(self, *steps: Step) -> Self:
        return replace(self, steps=self.steps + steps)

    def quietly(self) -> Self:
        """Return the same data for a trial, which keeps what it finds out of the findings."""
        return replace(self, source=muted()(self.source), steps=tuple(map(muted(), self.steps)))

    def during(self, views: range | slice) -> Self:
        """Return the stream of just these views of the scan."""
        return replace(self, views=slice(views.start, views.stop))

    def load(self, first: int = 0, last: int | None = None) -> Block:
        rows = slice(first, self.count if last is None else last)
        return self._through_steps(self.source(rows, self.views))

    def in_blocks(self, rows: range, size: int) -> Iterator[Block]:
        """Yield `size` rows at a time. All are read at once, since a file is often one view."""
        raw = self.source(slice(rows.start, rows.stop), self.views)
        for start in range(0, len(rows), size):
            yield self._through_steps(raw.part(slice(start, start + size)))

    @property
    def pilot_row(self) -> int:
        """The row on which settings are chosen, whichever slices are asked for."""
        return self.count // 2 if self.best_row is None else self.best_row

    def middle(self) -> Block:
        return self.load(self.pilot_row, self.pilot_row + 1)

    def held(self) -> Self:
        """Work out all the data now, and return a stream that reads them from memory."""
        return replace(self.of(self.load()), best_row=self.best_row)

    def _through_steps(self, block: Block) -> Block:
        for step in self.steps:
            block = step(block)
        return block


class SlidingBuffer:
    """Holds the run of rows or views that was last asked for, since the next often overlaps it.

    It also holds the last piece that was made if that reaches further, unless it slides in place.

    Args:
        split: gives the pieces that cover a run, in order.
        work: makes the blocks of one piece.
    """

    def __init__(
        self,
        axis: int,
        split: Callable[[range], list[range]],
        work: Callable[[range], Iterable[Block]],
    ) -> None:
        self._axis, self._split, self._work = axis, split, work
        self._held: list[Block] = []
        self._room: Room | None = None
        self._has_gradients = False

    def slide_in_place(self, views: int) -> None:
        """Keep all runs of up to so many views in the same memory. Each then spoils the last."""
        self._held, self._room = [], Room(views)

    def clear(self) -> None:
        self._held, self._room = [], None

    def load(self, span: range) -> Block:
        if torch.is_grad_enabled() and not self._has_gradients:  # The report reads without them.
            self._held = []
        if not any(overlap(span, block.span(self._axis)) == span for block in self._held):
            self._has_gradients = torch.is_grad_enabled()
            try:
                run = joined(self._blocks(span), span, self._axis, self._room)
            except BaseException:
                self._held = []
                raise
            self._held.insert(0, run)
        runs = (block for block in self._held if overlap(span, block.span(self._axis)) == span)
        return next(runs).cut(self._axis, span)

    def _blocks(self, span: range) -> Iterator[Block]:
        """Yield what is already held, and then the rest. The old run is freed before any work."""
        kept, missing = self._given_up(span)
        while kept:
            yield kept.pop(0)
        for gap in missing:
            for piece in self._split(gap):
                for block in self._work(piece):
                    own = block.span(self._axis)
                    self._held = [block] * (own.stop > span.stop and not self._room)
                    yield block.cut(self._axis, overlap(gap, own))
                    del block

    def _given_up(self, span: range) -> tuple[list[Block], list[range]]:
        """Return the parts of a run that are held, and those that are missing. Forget the rest."""
        kept, missing = [], [span]
        for block in self._held:
            own = block.span(self._axis)
            kept += [block.cut(self._axis, part) for gap in missing if (part := overlap(gap, own))]
            sides = range(span.start, own.start), range(own.stop, span.stop)
            missing = [part for gap in missing for side in sides if (part := overlap(gap, side))]
        self._held = [] if missing else self._held[1:]
        return kept if self._room else [block.map(torch.clone) for block in kept], missing


class Room:
    """Memory for runs of up to so many `views`, which is used again for each."""

    def __init__(self, views: int) -> None:
        self._views, self._tensors = views, dict[str, Tensor]()

    def empty(self, name: str, like: Tensor, views: int) -> Tensor:
        own = self._tensors.get(name)
        if own is None or own.requires_grad or own.shape[VIEWS] < views:
            own = _empty(like, (len(like), max(views, self._views), like.shape[-1]))
        self._tensors[name] = own
        return own[:, :views]


def joined(
    blocks: Iterable[Block], span: range, axis: int = ROWS, room: Room | None = None
) -> Block:
    """Copy blocks that together fill a span into one. Each can be freed once it is copied."""
    whole: dict[str, Tensor] = {}
    lacking = list[tuple[str, range]]()
    for block in blocks:
        if (own := block.span(axis)) == span and room is None:
            return block
        for name in _FOR_EACH_SAMPLE:
            if (values := getattr(block, name)) is None:
                lacking.append((name, own))
                continue
            if name not in whole:
                shape = *values.shape[:axis], len(span), *values.shape[axis + 1 :]
                whole[name] = room.empty(name, values, len(span)) if room else _empty(values, shape)
            _copy(values, whole[name].narrow(axis, own.start - span.start, len(own)))
        first = [block.first, block.first_view]
        del block, values
    for name, own in lacking:
        if name in whole:
            whole[name].narrow(axis, own.start - span.start, len(own)).fill_(_FOR_EACH_SAMPLE[name])
    first[axis] = span.start
    return Block(first=first[ROWS], first_view=first[VIEWS], **whole)


def _empty(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Allocate through numpy, which asks for huge pages. They fill several times as fast."""
    if not like.is_cpu:
        return like.new_empty(shape)
    memory = np.empty(math.prod(shape) * like.element_size(), np.uint8)
    return torch.from_numpy(memory).view(like.dtype).view(shape)


def _copy(values: Tensor, place: Tensor) -> None:
    """Copy values, a row at a time if they only move within a `Room`, where they may overlap."""
    if values.untyped_storage().data_ptr() != place.untyped_storage().data_ptr():
        place.copy_(values)
        return
    for n in range(len(values)):
        place[n] = values[n].clone()


def surrounded(rows: range, reach: int, count: int) -> range:
    """Add `reach` rows on each side. At the ends of `count`, add more on the inner side."""
    low = max(0, min(rows.start - reach, count - 2 * reach - 1))
    return range(low, min(count, max(rows.stop + reach, 2 * reach + 1)))


def within(part: range, whole: range) -> slice:
    """Return the place of a run within a longer one."""
    return slice(part.start - whole.start, part.stop - whole.start)


def overlap(some: range, run: range) -> range:
    """Return those of some indices, which may have a step, that lie in a run."""
    first, last = (max(0, -((some.start - end) // some.step)) for end in (run.start, run.stop))
    return some[first:last]


def hull(pieces: list[range]) -> range:
    return range(pieces[0].start, pieces[-1].stop)
