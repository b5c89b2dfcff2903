"""Step 5: take the data through the stages, a few slices at a time."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor

from torchct._progress import progress_bar
from torchct.geometry.scans import Scan
from torchct.pipeline.plan import Plan, through
from torchct.pipeline.stack import Slices

_SAMPLES_AT_ONCE, MOST_SLICES_AT_ONCE = 1 << 23, 16


@dataclass(frozen=True)
class Chunk:
    """Some slices of the result.

    Attributes:
        sinograms: as they went into the last step, with the views as they were stored.
        baseline: ramp FBP of the data, if there is a truth to judge it by.
        data: as they went into the first stage, if each slice has its own.
    """

    images: Tensor
    sinograms: Tensor | None
    baseline: Tensor | None
    truth: Tensor | None
    data: Slices | None = None


class Route(Protocol):
    """A way from a plan to images, which takes so many of the `most` slices `together`."""

    def together(self, first: int, most: int) -> int: ...

    def __call__(self, first: int, last: int) -> Chunk: ...


@dataclass(frozen=True)
class SliceBySlice:
    plan: Plan
    keeps_sinograms: bool

    @property
    def count(self) -> int:
        return self.plan.turns.count

    def together(self, first: int, most: int) -> int:
        return slices_at_once(self.plan.scene.scan)

    def __call__(self, first: int, last: int) -> Chunk:
        plan = self.plan
        data, keep = plan.around(first, last)
        slices, own = through(plan.stages[:-1], data), data.part(keep)
        result = plan.widened(plan.method, slices.y)(slices, keep)
        sinograms = slices.y[keep] if plan.method.gives_images else result
        return Chunk(
            result if plan.method.gives_images else plan.fbp(Slices(result)),
            sinograms[:, plan.scene.order.argsort()] if self.keeps_sinograms else None,
            None if own.truth is None else plan.ramp(own.y.detach()),
            own.truth,
            own,
        )

    def comparisons(self, indices: list[int]) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Ramp FBP of each slice, and its truth."""
        for data in map(self.data, indices):
            yield self.plan.ramp(data.y)[0], None if data.truth is None else data.truth[0]

    def data(self, index: int) -> Slices:
        return self.plan.turns.load(index, index + 1)


@dataclass(frozen=True)
class Tally:
    """Running totals. The squared errors are in HU, over the pixels above -500 HU."""

    seconds: float = 0.0
    pixels: int = 0
    squares: dict[str, float] = field(default_factory=dict)

    @torch.no_grad()
    def plus(self, chunk: Chunk, seconds: float, water: float) -> "Tally":
        tally = replace(self, seconds=self.seconds + seconds)
        if chunk.truth is None or chunk.baseline is None:
            return tally
        tissue, squares = chunk.truth > water / 2, {}
        for key, images in ("rmse_hu", chunk.images), ("fbp_rmse_hu", chunk.baseline):
            errors = (images.cpu() - chunk.truth)[tissue].double() * (1000 / water)
            squares[key] = self.squares.get(key, 0.0) + errors.square().sum().item()
        return replace(tally, pixels=self.pixels + int(tissue.sum()), squares=squares)

    def errors(self) -> dict[str, float]:
        return {k: (total / self.pixels) ** 0.5 for k, total in self.squares.items() if self.pixels}


def slices_at_once(scan: Scan) -> int:
    """Even, since two slices share the kernels' lanes."""
    return min(_SAMPLES_AT_ONCE // math.prod(scan.shape), MOST_SLICES_AT_ONCE) // 2 * 2 or 1


def portions(route: Route, slices: range) -> Iterator[range]:
    """Split some slices into those that the route takes together."""
    while slices:
        count = route.together(slices.start, len(slices))
        yield slices[:count]
        slices = slices[count:]


def chunks(route: Route, wanted: range, done: int = 0) -> Iterator[tuple[int, Chunk, float]]:
    """Each chunk that is left, with its first slice and the seconds that it took."""
    is_long = len(wanted) > route.together(wanted.start, len(wanted))
    with progress_bar(is_long, total=len(wanted), initial=done, unit="slice") as bar:
        for part in portions(route, wanted[done:]):
            start = time.perf_counter()
            chunk = route(part.start, part.stop)
            if not chunk.images.detach().sum().isfinite():
                raise ValueError(
                    f"The method gave NaN or infinite values, at or after slice {part.start}. Check"
                    " its settings, and the data's range."
                )
            yield part.start, chunk, time.perf_counter() - start
            bar.update(len(part))
            del chunk  # before the next is made


def slice_range(stated: str | int | None, count: int) -> range:
    first, colon, last = str(":" if stated is None else stated).partition(":")
    wanted = range(count)[int(first or 0) : int(last or count) if colon else int(first) + 1]
    if not wanted:
        raise ValueError(f"slices must be first:last within 0:{count}, not {stated}.")
    return wanted
