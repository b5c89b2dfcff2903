"""A view as another flat detector would have seen it from the same source."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct.kernels.threads import in_parallel

# Keys's cubic, as the coefficients of t^3, t^2, t and 1 for each of its taps; and its slope.
_CUBIC = (-0.5, 1.5, -1.5, 0.5), (1, -2.5, 2, -0.5), (-0.5, 0, 0.5, 0), (0, 1, 0, 0)
_SLOPE = (0, 0, 0, 0), (-1.5, 4.5, -4.5, 1.5), (2, -5, 4, -1), (-0.5, 0, 0.5, 0)
MARGINS = 1, 2  # cells that the taps reach before the first place, and after the last


@dataclass(frozen=True)
class Warp:
    """Interpolates views (rows, views, channels) onto other cells; `back` is its adjoint.

    Places are held within the source's `MARGINS`.

    Attributes:
        matrices: (views, 3, 3), which take a result's (channel, row, 1) to a multiple of the
            source's.
        source, result: the rows and channels of each.
        is_compiled: whether the CPU's kernel may run it.
    """

    matrices: Tensor
    source: tuple[int, int]
    result: tuple[int, int]
    is_compiled: bool

    def of(self, views: slice) -> "Warp":
        return replace(self, matrices=self.matrices[views])

    @torch.no_grad()
    def __call__(self, y: Tensor, cubics: tuple[object, object] = (_CUBIC, _CUBIC)) -> Tensor:
        y, result = y.contiguous(), y.new_empty(self.result[0], y.shape[1], self.result[1])
        if self.is_compiled:
            return self._run(y, result, cubics, back=False)
        result.zero_()
        for index, weight in self._taps(cubics):
            result.addcmul_(y.take(index), weight)
        return result

    @torch.no_grad()
    def back(self, y: Tensor) -> Tensor:
        source = y.new_zeros(self.source[0], y.shape[1], self.source[1])
        if self.is_compiled:
            self._run(source, y.contiguous(), (_CUBIC, _CUBIC), back=True)
            return source
        for index, weight in self._taps((_CUBIC, _CUBIC)):
            source.view(-1).index_add_(0, index.flatten(), (y * weight).flatten())
        return source

    def pairing(self, source: Tensor, result: Tensor) -> Tensor:
        """Return a scalar whose gradient to the matrices is that of result . warp(source)."""
        with torch.no_grad():
            x, y, nearness = self._places()
            pull = result * nearness
            along = self(source, (_SLOPE, _CUBIC)).mul_(pull)
            up = self(source, (_CUBIC, _SLOPE)).mul_(pull)
            for slope, place, size in (along, x, self.source[1]), (up, y, self.source[0]):
                slope *= place == self._held(place, size)
            depth = x.mul_(along).addcmul_(y, up).neg_()
            channel, row = self._cells()
            sums = [
                (t.sum(0) @ channel, row[:, 0] @ (s := t.sum(2)), s.sum(0))
                for t in (along, up, depth)
            ]
        return (self.matrices * torch.stack([torch.stack(three, 1) for three in sums], 1)).sum()

    def _cells(self) -> tuple[Tensor, Tensor]:
        row, channel = (torch.arange(n).to(self.matrices) for n in self.result)
        return channel, row[:, None]

    def _places(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return each cell's channel and row in the source, and one over its divisor."""
        (channel, row), m = self._cells(), self.matrices
        x, y, depth = (
            (row * m[:, n, 1] + m[:, n, 2])[..., None] + m[:, n, :1] * channel for n in range(3)
        )
        nearness = depth.reciprocal_()
        return x.mul_(nearness), y.mul_(nearness), nearness

    @staticmethod
    def _held(place: Tensor, size: int) -> Tensor:
        return place.clamp(MARGINS[0], size - 1 - MARGINS[1])

    def _taps(self, cubics: tuple[object, object]) -> Iterator[tuple[Tensor, Tensor]]:
        (rows, channels), views = self.source, len(self.matrices)
        places = map(self._held, self._places()[:2], (channels, rows))
        (left, across), (below, up) = (
            (place.long() - 1, place.frac()[..., None] ** place.new_tensor([3, 2, 1, 0]) @ cubic)
            for place, cubic in zip(places, self.matrices.new_tensor(cubics), strict=True)
        )
        corner = (below * views + torch.arange(views).to(left)[:, None]) * channels + left
        for j, i in product(range(4), repeat=2):
            yield corner + (j * views * channels + i), up[..., j] * across[..., i]

    def _run(self, source: Tensor, result: Tensor, cubics: object, back: bool) -> Tensor:
        from torchct.kernels.warping import new_scratch, warp

        tensors = source, result, self.matrices.contiguous(), source.new_tensor(cubics)
        arrays = [t.detach().numpy() for t in tensors]

        def job(first: int, last: int) -> None:
            warp(*arrays, back, (first, last), new_scratch(arrays[1]))

        in_parallel(job, len(self.matrices), 4 * result.numel())
        return result


def with_margins(y: Tensor) -> Tensor:
    """Repeat the outer cells of views (rows, views, channels) over the `MARGINS`."""
    return pad(y[None], (*MARGINS, 0, 0, *MARGINS), "replicate")[0]


def translation(cells: Tensor) -> Tensor:
    """Return the matrices that add these (..., 2) channels and rows to a place."""
    return torch.eye(3).to(cells) + pad(cells[..., None], (2, 0, 0, 1))
