"""Data that are read a few slices at a time, and pass through steps on their way."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import Scan
from torchct.io.placement import Placement
from torchct.noise.models import ExponentialNoise


@dataclass(frozen=True)
class Slices:
    """Data (slices, views, channels), and what is known about them."""

    y: Tensor
    first: int = 0  # its place in the stack
    mask: Tensor | None = None  # False where y is unusable, or filled in
    weights: Tensor | None = None  # if they are not the noise model's
    truth: Tensor | None = None  # on the grid, if simulated
    first_view: int = 0

    @property
    def views(self) -> slice:
        return slice(self.first_view, self.first_view + self.y.shape[-2])

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.y))

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Apply a change to all that is shaped like y."""
        mask, weights = (None if t is None else change(t) for t in (self.mask, self.weights))
        return replace(self, y=change(self.y), mask=mask, weights=weights)

    def part(self, rows: slice) -> Self:
        """Counted from this one's first."""
        truth = None if self.truth is None else self.truth[rows]
        return replace(self.map(lambda t: t[rows]), first=self.first + rows.start, truth=truth)


Step = Callable[[Slices], Slices]


@dataclass(frozen=True)
class Stack:
    count: int
    source: Callable[[slice], Slices]
    steps: tuple[Step, ...] = ()
    pilot: int | None = None  # the slice that stands in for the middle one

    @classmethod
    def of(cls, slices: Slices) -> Self:
        return cls(len(slices.y), slices.part)

    def then(self, *steps: Step) -> Self:
        return replace(self, steps=self.steps + steps)

    @property
    def streams(self) -> bool:
        """Whether it can read some views without the others."""
        return hasattr(self.source, "during")

    def during(self, views: range) -> Self:
        """Of just these views."""
        if self.streams:
            return replace(self, source=self.source.during(views))  # type: ignore[attr-defined]
        return self.then(lambda slices: slices.map(lambda t: t[:, views.start : views.stop]))

    def load(self, first: int = 0, last: int | None = None) -> Slices:
        return self._through_steps(self.source(slice(first, self.count if last is None else last)))

    def in_blocks(self, first: int, last: int, size: int) -> Iterator[Slices]:
        """Read at once, since a file of views is slow to give a few rows; then `size` at a time."""
        raw = self.source(slice(first, last))
        for start in range(0, last - first, size):
            yield self._through_steps(raw.part(slice(start, start + size)))

    def _through_steps(self, slices: Slices) -> Slices:
        for step in self.steps:
            slices = step(slices)
        return slices

    @property
    def leader(self) -> int:
        """The slice on which all is chosen, whichever are asked for."""
        return self.count // 2 if self.pilot is None else self.pilot

    def middle(self) -> Slices:
        return self.load(self.leader, self.leader + 1)

    def around(self, first: int, last: int, reach: int) -> tuple[Slices, slice]:
        """Slices with those that bear on them, and where they lie among these."""
        rows = surrounded(range(first, last), reach, self.count)
        return self.load(rows.start, rows.stop), slice(first - rows.start, last - rows.start)

    def held(self) -> Self:
        """Worked out now and kept in memory: for rows that cannot be taken apart."""
        return replace(self.of(self.load()), pilot=self.pilot)


def joined(pieces: list[Slices], more: Iterator[Slices], rows: range) -> Slices:
    """Rows that come in order, each freed once it is copied."""
    whole: dict[str, Tensor] = {}
    while (piece := pieces.pop() if pieces else next(more, None)) is not None:
        at = piece.first - rows.start
        for name in "y", "mask", "weights":
            if (values := getattr(piece, name)) is not None:
                if name not in whole:
                    whole[name] = values.new_ones(len(rows), *values.shape[1:])
                whole[name][at : at + len(values)] = values
    return Slices(whole["y"], rows.start, whole.get("mask"), whole.get("weights"))


def surrounded(rows: range, reach: int, count: int) -> range:
    """With `reach` more on each side; at the ends of `count`, still a whole window."""
    low = max(0, min(rows.start - reach, count - 2 * reach - 1))
    return range(low, min(count, max(rows.stop + reach, 2 * reach + 1)))


@dataclass(frozen=True)
class Acquisition:
    """Line integrals that are fit to reconstruct, whether measured or simulated.

    Attributes:
        scan: of one slice; `helix` or `cone` is the whole, if the stack holds its rows.
        grid: of one slice; `volume` is the whole, for a cone.
        noise: None if it is yet to be estimated.
        from_counts: whether the data passed through counts, and the stages on them.
        offset: in channels, if it was found from the data.
        truth_at: the slices, by z, of what a helix or a cone scanned in simulation.
        noise_by_view: the model of some views, if it changes between them. The stack's weights
            follow it, and `noise` is a typical view's.
    """

    scan: Scan
    grid: Grid
    placement: Placement
    stack: Stack
    noise: ExponentialNoise | None
    helix: HelicalBeam | None = None
    from_counts: bool = False
    offset: float | None = None
    truth_at: Callable[[Tensor], Tensor] | None = None
    is_measured: bool = False
    cone: ConeBeam | None = None
    volume: VolumeGrid | None = None
    noise_by_view: Callable[[slice], ExponentialNoise] | None = None
