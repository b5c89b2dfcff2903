"""The slices that the reports show, gathered as they pass."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, adaptive_max_pool2d

from torchct.pipeline.cone import BySlab
from torchct.pipeline.helical import ByWedge
from torchct.pipeline.reconstruct import Chunk, SliceBySlice
from torchct.pipeline.stack import Slices

# These keep report.html below 20 MB.
_LONGEST_SIDE, _LONGEST_SIDE_IN_VOLUME = 1024, 512
_MOST_PIXELS, _MOST_SLICES = 3 << 20, 64


@dataclass(frozen=True)
class Pictures:
    """On the CPU, without gradients.

    Attributes:
        middle: the slice whose `truth`, `baseline` (ramp FBP) and `result` are held in full.
        previews: by slice, its baseline and result, (2, rows, columns); scaled down if large.
        sinogram, masked: the data as mended, and where they have weight 0; scaled down alike.
        upright: of a cone's result, the middle row and the middle column of every slice.
    """

    middle: int
    truth: Tensor | None
    baseline: Tensor
    result: Tensor
    previews: dict[int, Tensor]
    sinogram: Tensor
    masked: Tensor
    masked_share: float
    upright: tuple[Tensor, Tensor] | None = None


class Gallery:
    def __init__(self, route: SliceBySlice | ByWedge | BySlab, wanted: range) -> None:
        self._route, self._middle = route, wanted[len(wanted) // 2]
        shape = route.plan.scene.grid.shape
        all_fit = len(wanted) * math.prod(_fitted(shape, _LONGEST_SIDE)) <= _MOST_PIXELS
        self._side = _LONGEST_SIDE if all_fit else _LONGEST_SIDE_IN_VOLUME
        pixels = math.prod(_fitted(shape, self._side))
        step = -(-len(wanted) // min(_MOST_SLICES, _MOST_PIXELS // pixels))
        self._shown = wanted[len(wanted) // 2 % step :: step]
        self._baselines: dict[int, Tensor] = {}
        self._truth: Tensor | None = None
        self._data: Slices | None = None
        self._upright = dict.fromkeys(wanted if isinstance(route, BySlab) else ())

    @torch.no_grad()
    def see(self, first: int, chunk: Chunk) -> None:
        if self._upright:
            self._upright |= {n: _cross(image) for n, image in enumerate(chunk.images, first)}
        for n in (n for n in range(len(chunk.images)) if first + n in self._shown):
            data = chunk.data and chunk.data.part(slice(n, n + 1))
            if first + n == self._middle and data:
                self._data = data.map(torch.clone)
            if chunk.baseline is not None and chunk.truth is not None:
                self._keep(first + n, chunk.baseline[n], chunk.truth[n])
            elif data:
                self._keep(first + n, self._route.plan.ramp(data.y)[0], None)
        missed = [n for n in range(first, first + len(chunk.images)) if self._is_missing(n)]
        if isinstance(self._route, BySlab | ByWedge) and missed:  # while its data are at hand
            if self._route.plan.is_ramp:
                baselines = [chunk.images[n - first] for n in missed]
            else:
                baselines = self._route.baselines(missed, first, chunk)
            for n, baseline in zip(missed, baselines, strict=True):
                self._keep(n, baseline, None)

    @torch.no_grad()
    def pictures(self, result: Callable[[int], Tensor]) -> Pictures:
        """Slices that did not pass, as before a run resumed, are worked out now."""
        if missed := [n for n in self._shown if self._is_missing(n)]:
            for n, pair in zip(missed, self._route.comparisons(missed), strict=True):
                self._keep(n, *pair)
        previews = {
            n: torch.stack([_shrunk(x.cpu(), self._side) for x in (self._baselines[n], result(n))])
            for n in self._shown
        }
        data = self._data or self._route.data(self._middle)
        y = data.y[0].detach().cpu()
        masked = torch.zeros_like(y) if data.mask is None else (~data.mask[0]).to(y)
        return Pictures(
            self._middle,
            self._truth,
            self._baselines[self._middle],
            result(self._middle).cpu(),
            previews,
            _shrunk(y, _LONGEST_SIDE),
            _shrunk(masked, _LONGEST_SIDE, adaptive_max_pool2d) > 0,
            masked.mean().item(),
            self._upright_planes(result) if self._upright else None,
        )

    def _upright_planes(self, result: Callable[[int], Tensor]) -> tuple[Tensor, Tensor]:
        lines = (cross or _cross(result(n)) for n, cross in self._upright.items())
        along_x, along_y = map(torch.stack, zip(*lines, strict=True))
        return along_x, along_y

    def _is_missing(self, n: int) -> bool:
        return n in self._shown and n not in self._baselines

    def _keep(self, n: int, baseline: Tensor, truth: Tensor | None) -> None:
        baseline = baseline.detach().to("cpu", copy=True)
        self._baselines[n] = baseline if n == self._middle else _shrunk(baseline, self._side)
        if n == self._middle and truth is not None:
            self._truth = truth.to("cpu", copy=True)


def _cross(image: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = image.shape
    return image[rows // 2].to("cpu", copy=True), image[:, columns // 2].to("cpu", copy=True)


def _fitted(shape: tuple[int, ...], side: int) -> tuple[int, ...]:
    return tuple(max(1, n * side // max(side, *shape)) for n in shape)


def _shrunk(image: Tensor, side: int, pool: Callable[..., Tensor] = adaptive_avg_pool2d) -> Tensor:
    return pool(image[None].float(), _fitted(image.shape, side))[0]
