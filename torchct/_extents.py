"""How much of a scan a finding is about, and where that lies."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

# Each thing that is counted, and the axes along which two of them differ.
_AXES = {
    "cell": ("row", "channel"),
    "view": ("view",),
    "reading": ("row", "view", "channel"),
}
_BITS = 32


@dataclass(frozen=True)
class Place:
    """Where some data (rows, views, channels) lie in their scan.

    Attributes:
        views: the number under which each is stored, from the first, if they have been sorted.
    """

    first_row: int = 0
    first_view: int = 0
    views: np.ndarray | None = None

    def moved(self, rows: int) -> Self:
        return replace(self, first_row=self.first_row + rows)


@dataclass(frozen=True)
class Extent:
    """Some cells, views or readings. Data that are mended twice are counted once.

    Attributes:
        counts: by the row and the first view of the data that held them. Views are shared by
            all rows, so they are the bits of these numbers instead.
        ranges: the first and the last row, view and channel.
        size: the most by which a line integral was changed, if that is of interest.
    """

    thing: str
    counts: dict[str, int]
    ranges: dict[str, list[int]]
    size: float = 0.0

    @classmethod
    def of(cls, thing: str, marked: np.ndarray, place: Place, size: float = 0.0) -> Self:
        """Count what is marked in (rows, views, channels). An axis of length 1 stands for all."""
        first, axes = place.first_row, _AXES[thing]
        by_view, by_cell = marked.any((0, 2)), np.asarray(marked.any(1))
        views = np.flatnonzero(by_view)
        numbers = {
            "channel": np.flatnonzero(by_cell.any(0)),
            "view": place.first_view + (views if place.views is None else place.views[views]),
            "row": first + np.flatnonzero(by_cell.any(1)),
        }
        ranges = {axis: [int(numbers[axis].min()), int(numbers[axis].max())] for axis in axes}
        if thing == "view":
            words, bits = np.divmod(numbers["view"], _BITS)
            sums = np.bincount(words, 2.0**bits)
            return cls(thing, {str(n): int(sums[n]) for n in np.unique(words)}, ranges, size)
        during = place.first_view if "view" in axes else ""
        counted = marked if "view" in axes else by_cell
        counts = {
            f"{n} {during}": int(np.count_nonzero(counted[n - first])) for n in numbers["row"]
        }
        return cls(thing, counts, ranges, size)

    def joined(self, other: "Extent") -> "Extent":
        join = int.__or__ if self.thing == "view" else max
        counts = other.counts | {k: join(n, other.counts.get(k, 0)) for k, n in self.counts.items()}
        ends = {axis: own + other.ranges.get(axis, []) for axis, own in self.ranges.items()}
        ranges = {axis: [min(both), max(both)] for axis, both in ends.items()}
        return Extent(self.thing, counts, ranges, max(self.size, other.size))

    def __str__(self) -> str:
        is_views = self.thing == "view"
        count = sum(n.bit_count() if is_views else n for n in self.counts.values())
        places = [
            f"{axis} {low}" if low == high else f"{axis}s {low} to {high}"
            for axis, (low, high) in self.ranges.items()
        ]
        size = f", by up to {self.size:.2g}" * bool(self.size)
        if is_views:
            return f"{count:,} of " * (count > 1) + places[0] + size
        return f"{count:,} {self.thing}{'s' * (count > 1)} in {', '.join(places)}{size}"
