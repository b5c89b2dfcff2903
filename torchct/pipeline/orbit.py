"""All that the route asks of a geometry: which data see which slices, and how to stream them."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchct._findings import doubt, muted
from torchct.corrections.truncation import Truncation
from torchct.geometry import vector
from torchct.geometry.cone import ConeBeam, row_at, rows_through, with_rows
from torchct.geometry.grid import VolumeGrid, with_slices
from torchct.geometry.helical import HelicalBeam, views_near, with_views
from torchct.geometry.nearest_circle import like_fan, nearest_circle, row_seeing, rows_seeing
from torchct.geometry.scans import Scan
from torchct.geometry.values import detached, plain
from torchct.geometry.vector import VectorBeam, poses_of, with_cells
from torchct.geometry.volumetric import (
    AnyGrid,
    AnyScan,
    ViewOrder,
    central_fan,
    slices_in_sight,
    views_of,
    why_no_fbp,
)
from torchct.methods.streaming import OVERLAP, pieces_of
from torchct.operators.fbp import FBP
from torchct.operators.wedge import WedgeFBP, by_wedge
from torchct.pipeline.stream import ROWS, VIEWS, Block, Stream, joined, overlap, surrounded

_SAMPLES_AT_ONCE, _MOST_SLICES_AT_ONCE = 1 << 23, 16
_SAMPLES_READ_AT_ONCE = 1 << 25
_MOST_WEDGE_BANDS, _ROWS_TRIED = 8, 9

_Description = tuple[AnyScan, AnyGrid, dict[str, float]]


@dataclass(frozen=True)
class Orbit(ABC):
    """A scan, or a part of one. Its defaults suit a 3D scan that streams along its rows.

    Attributes:
        scan: with its views as they are stored.
        part: the rows or views of the whole scan that it holds, along its `axis`.
        has_depth: whether its rays cross slices, so that images are made in 3D.
        tries_in_3d: whether settings are tried on a thin slab, and not on a sinogram.
    """

    scan: Any
    part: range

    axis: ClassVar[int] = ROWS
    has_depth: ClassVar[bool] = True
    tries_in_3d: ClassVar[bool] = True

    @cached_property
    def fan(self) -> Scan:
        """One row during one turn, seen along z."""
        return central_fan(self.scan)

    @property
    def why_no_fbp(self) -> str | None:
        """How it departs from a circle, if only a solve can reconstruct it."""
        return why_no_fbp(self.scan)

    @property
    def cone(self) -> ConeBeam | None:
        """The circular cone whose rows are most like its own, if it streams along those."""
        return None

    @property
    def sinograms_held(self) -> float:
        """The size of its data, in sinograms of one row and one turn."""
        return len(self.part)

    @property
    def rows_at_once(self) -> int:
        """The rows that pass through a step together. Pairs of them share the kernels' lanes."""
        most = min(_SAMPLES_AT_ONCE // math.prod(self.fan.shape), _MOST_SLICES_AT_ONCE)
        return most // 2 * 2 or 1

    @abstractmethod
    def narrowed(self, slab: VolumeGrid, slices: range) -> tuple[Self, VolumeGrid]:
        """Return the part that sees a slab, which is these slices, and the slab as it sees it."""

    @abstractmethod
    def scan_like(self, fan: Scan) -> AnyScan:
        """Return its scan, given `fan` after any sorting or extension."""

    def slices_seen(self, volume: VolumeGrid) -> range:
        return range(volume.shape[0])

    def slices_at_once(self, volume: VolumeGrid, solves: bool) -> int:
        """Return the most slices that are worth making together, if memory allows."""
        return volume.shape[0]

    def check(self, volume: VolumeGrid) -> None:
        """Refuse or doubt a volume that it cannot cover."""
        if len(seen := self.slices_seen(volume)) < volume.shape[0]:
            doubt(f"The detector spans only slices {seen.start}:{seen.stop}. The others are 0.")

    def turn(self) -> range:
        """Return the views of the turn on which settings are chosen."""
        return range(len(self.fan.angles))

    def pieces_to_mend(self, span: range) -> list[range]:
        return [span]

    def mended(self, stream: Stream, piece: range) -> Iterator[Block]:
        return stream.in_blocks(piece, self.rows_at_once)

    def pieces_to_restore(self, span: range) -> list[range]:
        return [span[n : n + self.rows_at_once] for n in range(0, len(span), self.rows_at_once)]

    def context(self, piece: range, reach: int) -> range:
        """Return what a sinogram method must see to restore a piece, if it has that `reach`."""
        return surrounded(piece, reach, len(self.part))

    def sinograms(self, stream: Stream) -> Stream:
        """Return the data as sinograms of `fan`, on which settings are chosen."""
        return stream

    def fan_of_rows(self, fan: Scan) -> Scan:
        """Return the scan of each of its rows, given `fan` after any sorting or extension."""
        return fan

    def analytic(
        self, like: FBP, volume: VolumeGrid, truncation: Truncation | None
    ) -> Callable[[Tensor], Tensor] | None:
        """Return what stands in for an FBP of `fan`, if `FBP` does not take its scan."""
        return None

    def row_showing(self, volume: VolumeGrid, index: int) -> int:
        """Return the row that best shows a slice, for the report."""
        return index * len(self.part) // volume.shape[0]

    def rows_saved(self, volume: VolumeGrid, slices: range) -> range:
        """Return the rows that `write.sinogram` saves. Jobs on parts then save each row once."""
        ends = slices.start, slices.stop
        return range(*(-(-n * len(self.part) // volume.shape[0]) for n in ends))

    def described(self, volume: VolumeGrid, slices: range) -> _Description:
        """Return the scan of the saved rows, the grid of these slices, and what metrics add."""
        return self.fan, volume.plane(), {}


@dataclass(frozen=True)
class SliceStack(Orbit):
    """Separate slices, each with a fan-beam or parallel-beam sinogram of its own."""

    has_depth = tries_in_3d = False

    def narrowed(self, slab: VolumeGrid, slices: range) -> tuple[Self, VolumeGrid]:
        return replace(self, part=slices), slab

    def scan_like(self, fan: Scan) -> AnyScan:
        return fan

    def slices_at_once(self, volume: VolumeGrid, solves: bool) -> int:
        return self.rows_at_once


@dataclass(frozen=True)
class Circle(Orbit):
    """A cone on a circular orbit. It streams along the detector's rows."""

    scan: ConeBeam

    def narrowed(self, slab: VolumeGrid, slices: range) -> tuple[Self, VolumeGrid]:
        through, count = rows_through(self.scan, slab, slab.slice_spacing), self.scan.rows
        first = min(max(through.start, 0), count - 1)
        rows = range(first, min(max(through.stop, first + 1), count))
        return replace(self, scan=with_rows(self.scan, rows), part=rows), slab

    @property
    def cone(self) -> ConeBeam:
        return detached(self.scan)

    def slices_seen(self, volume: VolumeGrid) -> range:
        return slices_in_sight(self.scan, volume)

    def scan_like(self, fan: Scan) -> AnyScan:
        return replace(self.scan, angles=fan.angles, channels=fan.channels, offset=fan.offset)

    def row_showing(self, volume: VolumeGrid, index: int) -> int:
        return row_at(self.scan, volume.slice_positions()[index].item())

    def described(self, volume: VolumeGrid, slices: range) -> _Description:
        saved = with_rows(self.scan, self.rows_saved(volume, slices) or range(1))
        metrics = {"slice_spacing_mm": volume.slice_spacing, "roll": plain(self.scan.roll)}
        return saved, with_slices(volume, slices), metrics


@dataclass(frozen=True)
class PosedStack(SliceStack):
    """Slices whose scan is given view by view. Its `fan` is only the nearest circular one."""

    def scan_like(self, fan: Scan) -> AnyScan:
        return _posed_like(self.scan, fan)

    def described(self, volume: VolumeGrid, slices: range) -> _Description:
        return self.scan, volume.plane(), {}


@dataclass(frozen=True)
class PosedCone(Orbit):
    """A detector with rows that is posed view by view. It streams along those rows."""

    scan: VectorBeam

    @property
    def cone(self) -> ConeBeam:
        scan = detached(self.scan)
        cone, sense = nearest_circle(scan).cone, poses_of(scan).up[0, 2].sign().item()
        return replace(cone, row_offset=sense * cone.row_offset)

    def narrowed(self, slab: VolumeGrid, slices: range) -> tuple[Self, VolumeGrid]:
        rows = rows_seeing(detached(self.scan), slab)
        return replace(self, scan=self._with_rows(rows), part=rows), slab

    def slices_seen(self, volume: VolumeGrid) -> range:
        return slices_in_sight(self.scan, volume)

    def scan_like(self, fan: Scan) -> AnyScan:
        return _posed_like(self.scan, fan)

    def row_showing(self, volume: VolumeGrid, index: int) -> int:
        return row_seeing(self.scan, volume.slice_positions()[index].item())

    def described(self, volume: VolumeGrid, slices: range) -> _Description:
        saved = self._with_rows(self.rows_saved(volume, slices) or range(1))
        return saved, with_slices(volume, slices), {"slice_spacing_mm": volume.slice_spacing}

    def _with_rows(self, rows: range) -> VectorBeam:
        return with_cells(self.scan, rows, range(self.scan.channels))


def _posed_like(scan: VectorBeam, fan: Scan) -> VectorBeam:
    order, stored = ViewOrder.of(scan).indices, central_fan(detached(scan)).angles
    is_sorted = order is not None and not torch.allclose(fan.angles.detach(), stored)
    return like_fan(vector.with_views(scan, order) if is_sorted else scan, fan)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Helix(Orbit):
    """A helix. It streams along its views, in pieces that do not depend on the slices asked for.

    Attributes:
        pilot_turn: the turn on which settings are chosen, if the middle one shows too little.
    """

    scan: HelicalBeam
    pilot_turn: int | None = None

    axis = VIEWS
    tries_in_3d = False

    @cached_property
    def fan(self) -> Scan:
        return views_of(self.scan, slice(self.scan.views_per_turn))[0]

    @property
    def sinograms_held(self) -> float:
        return self.scan.rows * self.scan.views / self.scan.views_per_turn

    @property
    def turns(self) -> int:
        return max(1, self.scan.views // self.scan.views_per_turn)

    def turn(self, number: int | None = None) -> range:
        """Return the views of a turn; by default, of that on which settings are chosen."""
        number = self.pilot_turn if number is None else number
        first = ((self.turns - 1) // 2 if number is None else number) * self.scan.views_per_turn
        return self.part[first : first + self.scan.views_per_turn]

    def probed_turns(self) -> list[range]:
        """Return up to three turns that lie far apart, which stand for the whole scan."""
        return list(dict.fromkeys(map(self.turn, (None, self.turns // 4, 3 * self.turns // 4))))

    def narrowed(self, slab: VolumeGrid, slices: range) -> tuple[Self, VolumeGrid]:
        """A helix is always centred on z = 0, so the slab moves instead."""
        views = views_near(self.scan, slab.slice_positions())
        (x, y, z), (scan, middle) = slab.center, with_views(self.scan, views)
        return replace(self, scan=scan, part=views), replace(slab, center=(x, y, z - middle))

    def slices_at_once(self, volume: VolumeGrid, solves: bool) -> int:
        """Chunks overlap by the detector's height, so those of the wedge method span as much."""
        if solves:
            return volume.shape[0]
        slices = self.scan.rows * self.scan.row_width / volume.slice_spacing
        bands = min(round(slices / _MOST_SLICES_AT_ONCE), _MOST_WEDGE_BANDS)
        return bands * _MOST_SLICES_AT_ONCE or max(1, round(2 * slices))

    def check(self, volume: VolumeGrid) -> None:
        WedgeFBP(self.scan, volume.plane(), [0.0])  # It refuses a pitch that leaves gaps.

    def pieces_to_mend(self, span: range) -> list[range]:
        """Each is about a turn, which the corrections need to tell a defect from the object."""
        return _touching(pieces_of(self.scan.views, self.scan.views_per_turn), span)

    def mended(self, stream: Stream, piece: range) -> Iterator[Block]:
        yield joined(self.in_blocks(stream, piece), range(stream.count))

    @property
    def rows_read_at_once(self) -> int:
        """Each view's file is opened again for so many rows, lest a turn be held twice."""
        blocks = _SAMPLES_READ_AT_ONCE // (self.rows_at_once * math.prod(self.fan.shape))
        return min(max(blocks, 1) * self.rows_at_once, self.scan.rows)

    def in_blocks(self, stream: Stream, views: range) -> Iterator[Block]:
        """Yield some views, a few rows at a time."""
        rows, many = range(stream.count), self.rows_read_at_once
        for first in rows[::many]:
            yield from stream.during(views).in_blocks(rows[first : first + many], self.rows_at_once)

    def pieces_to_restore(self, span: range) -> list[range]:
        return _touching(pieces_of(self.scan.views), span)

    def context(self, piece: range, reach: int) -> range:
        return overlap(range(piece.start - OVERLAP, piece.stop + OVERLAP), self.part)

    @torch.no_grad()
    def sinograms(self, stream: Stream) -> Stream:
        """Follow a few slices through one turn, taking the nearest row from each view.

        No rows are averaged, so the noise is that of the data themselves.
        """
        scan, rows, views = self.scan, stream.count, len(self.turn())
        fall = scan.feed / scan.views_per_turn / scan.row_width
        room, count = max(0, (rows - 3) // 2), min(rows, _ROWS_TRIED)
        shifts = (((views - 1) / 2 - torch.arange(views)) * fall).round().clamp(-room, room).long()
        index = (torch.arange(count)[:, None] + rows // 2 - count // 2 + shifts).clamp(0, rows - 1)
        began = time.perf_counter()
        with muted():  # This turn may not be among those that are asked for.
            (turn,) = self.mended(stream, self.turn())
        tried = replace(turn.map(lambda t: t[index, torch.arange(views)]), first_view=0)
        return replace(Stream.of(tried), seconds=time.perf_counter() - began)

    def fan_of_rows(self, fan: Scan) -> Scan:
        return replace(fan, angles=views_of(self.scan, slice(None))[0].angles)

    def scan_like(self, fan: Scan) -> AnyScan:
        return replace(self.scan, channels=fan.channels, offset=fan.offset)

    def analytic(
        self, like: FBP, volume: VolumeGrid, truncation: Truncation | None
    ) -> Callable[[Tensor], Tensor] | None:
        where = self.scan, volume.plane(), volume.slice_positions()
        wedge = WedgeFBP(*where, like.window, like.cutoff, backend=like.backend)
        extension = partial(Truncation, force=truncation.force) if truncation else None
        return partial(by_wedge, wedge, extension=extension)

    def row_showing(self, volume: VolumeGrid, index: int) -> int:
        return self.scan.rows // 2

    def rows_saved(self, volume: VolumeGrid, slices: range) -> range:
        raise ValueError(
            "write.sinogram saves fan-beam sinograms: add helical.reconstruction=rebin."
        )


_ORBITS: dict[type, type[Orbit]] = {ConeBeam: Circle, HelicalBeam: Helix}


def orbit_of(scan: AnyScan, slices: int) -> Orbit:
    """Return the orbit of a whole scan, which is repeated for so many slices if it is 2D."""
    kind = next((orbit for beam, orbit in _ORBITS.items() if isinstance(scan, beam)), SliceStack)
    if isinstance(scan, VectorBeam):
        kind = PosedStack if scan.rows is None else PosedCone
    return kind(scan, range(scan.shape[kind.axis] if kind.has_depth else slices))


def _touching(pieces: list[tuple[int, int]], span: range) -> list[range]:
    return [range(first, last) for first, last in pieces if first < span.stop and last > span.start]
