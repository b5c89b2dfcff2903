"""Line integrals that are read a block at a time, and pass through steps on their way."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

ROWS, VIEWS = 0, 1  # The axes along which data can be streamed.


@dataclass(frozen=True)
class Block:
    """Some of a scan's data, as (rows, views, channels). A stack's slices count as its rows.

    Attributes:
        first, first_view: the place of its first row and view in the whole scan.
        mask: False where y is unusable or was filled in.
        weights: one over the variance, if that is not the noise model's.
    """

    y: Tensor
    first: int = 0
    mask: Tensor | None = None
    weights: Tensor | None = None
    first_view: int = 0

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.y))

    @property
    def views(self) -> slice:
        return slice(self.first_view, self.first_view + self.y.shape[VIEWS])

    def span(self, axis: int) -> range:
        own = self.views if axis == VIEWS else self.rows
        return range(own.start, own.stop)

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Apply a change to y, the mask and the weights."""
        mask, weights = (None if t is None else change(t) for t in (self.mask, self.weights))
        return replace(self, y=change(self.y), mask=mask, weights=weights)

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
    """

    count: int
    source: Callable[[slice, slice], Block]
    steps: tuple[Step, ...] = ()
    best_row: int | None = None
    views: slice = field(default_factory=lambda: slice(0, None))

    @classmethod
    def of(cls, block: Block) -> Self:
        return cls(len(block.y), block.part)

    def then(self, *steps: Step) -> Self:
        return replace(self, steps=self.steps + steps)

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
        self._held: Block | None = None
        self._has_gradients = False

    def load(self, span: range) -> Block:
        if torch.is_grad_enabled() and not self._has_gradients:  # The report reads without them.
            self._held = None
        if self._held is None or overlap(span, self._held.span(self._axis)) != span:
            whole = hull(self._split(span))
            self._held = joined(self._blocks(whole), whole, self._axis)
            self._has_gradients = torch.is_grad_enabled()
        return self._held.cut(self._axis, span)

    def _blocks(self, whole: range) -> Iterator[Block]:
        """Yield what is already held, and then the rest. The old run is freed before any work."""
        kept = [self._held] if self._held else []
        self._held, missing = None, [whole]
        if kept and (common := overlap(whole, kept[0].span(self._axis))):
            missing = [range(whole.start, common.start), range(common.stop, whole.stop)]
            yield kept.pop().cut(self._axis, common).map(torch.clone)
        kept.clear()
        for piece in (piece for span in missing if span for piece in self._split(span)):
            yield from self._work(piece)


def joined(blocks: Iterable[Block], span: range, axis: int = ROWS) -> Block:
    """Copy blocks that together fill a span into one. Each can be freed once it is copied."""
    whole: dict[str, Tensor] = {}
    for block in blocks:
        if (own := block.span(axis)) == span:
            return block
        for name in "y", "mask", "weights":
            if (values := getattr(block, name)) is not None:
                if name not in whole:
                    shape = *values.shape[:axis], len(span), *values.shape[axis + 1 :]
                    whole[name] = values.new_ones(shape)
                whole[name].narrow(axis, own.start - span.start, len(own)).copy_(values)
        first = [block.first, block.first_view]
        del block, values
    first[axis] = span.start
    return Block(whole["y"], first[ROWS], whole.get("mask"), whole.get("weights"), first[VIEWS])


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
