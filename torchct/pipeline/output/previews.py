"""The slices that the reports show, gathered as they pass."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, adaptive_max_pool2d

from torchct.pipeline.solve.route import Chunk, Route
from torchct.pipeline.stream import Block, overlap

# These keep report.html below 20 MB.
_LONGEST_SIDE, _LONGEST_SIDE_IN_VOLUME = 1024, 512
_MOST_PIXELS, _MOST_SLICES = 3 << 20, 64


@dataclass(frozen=True)
class Pictures:
    """What the reports show, on the CPU and without gradients.

    Attributes:
        middle: the slice whose `truth`, `baseline` (ramp FBP) and `result` are held in full.
        previews: by slice, its baseline and result, (2, rows, columns); scaled down if large.
        sinogram, masked: the data as mended, and where they have weight 0; scaled down alike.
        upright: of a cone's result, the middle row and the middle column of every slice.
        uncorrected: the `sinogram` and the `baseline` without the corrections, if any acted.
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
    uncorrected: tuple[Tensor, Tensor] | None = None


class Previews:
    def __init__(self, route: Route, wanted: range, has_three_planes: bool) -> None:
        self._route, self._middle = route, wanted[len(wanted) // 2]
        shape = route.plan.setup.plane.shape
        all_fit = len(wanted) * math.prod(_fitted(shape, _LONGEST_SIDE)) <= _MOST_PIXELS
        self._side = _LONGEST_SIDE if all_fit else _LONGEST_SIDE_IN_VOLUME
        pixels = math.prod(_fitted(shape, self._side))
        step = -(-len(wanted) // min(_MOST_SLICES, _MOST_PIXELS // pixels))
        # If each baseline's data must be read anew, all of them would take as long as the run.
        step = step if route.holds_mended else len(wanted)
        self._shown = wanted[len(wanted) // 2 % step :: step]
        self._baselines: dict[int, Tensor] = {}
        self._data: Block | None = None
        self._upright = dict.fromkeys(wanted if has_three_planes else ())

    @torch.no_grad()
    def see(self, slices: range, chunk: Chunk) -> None:
        """Take what is shown of a chunk, while the route still holds its data."""
        if self._upright:
            self._upright |= dict(zip(slices, map(_cross, chunk.images), strict=True))
        if self._route.holds_mended and (shown := overlap(self._shown, slices)):
            if chunk.baseline is None:
                self._keep(shown, self._route.baselines(shown))
            else:
                self._keep(shown, chunk.baseline[shown.start - slices.start :: shown.step])
        if self._middle in slices:
            self._data = self._route.sinogram(self._middle).map(torch.clone)

    @torch.no_grad()
    def pictures(self, result: Callable[[int], Tensor], is_mended: bool) -> Pictures:
        """Return the pictures. Those of slices from before a run resumed are worked out now."""
        for one in [range(n, n + 1) for n in self._shown if n not in self._baselines]:
            self._keep(one, self._route.baselines(one))
        truth_at = self._route.plan.setup.truth_at
        previews = {
            n: torch.stack([shrunk(x.cpu(), self._side) for x in (self._baselines[n], result(n))])
            for n in self._shown
        }
        data = self._data or self._route.sinogram(self._middle)
        y = data.y[0].detach().cpu()
        masked = torch.zeros_like(y) if data.mask is None else (~data.mask[0]).to(y)
        return Pictures(
            self._middle,
            truth_at(range(self._middle, self._middle + 1))[0].cpu() if truth_at else None,
            self._baselines[self._middle],
            result(self._middle).cpu(),
            previews,
            shrunk(y, _LONGEST_SIDE),
            shrunk(masked, _LONGEST_SIDE, adaptive_max_pool2d) > 0,
            masked.mean().item(),
            self._upright_planes(result) if self._upright else None,
            self._uncorrected() if is_mended else None,
        )

    def _uncorrected(self) -> tuple[Tensor, Tensor] | None:
        if (route := self._route.uncorrected()) is None:
            return None
        image = route.baselines(range(self._middle, self._middle + 1))[0].cpu()
        return shrunk(route.sinogram(self._middle).y[0].cpu(), _LONGEST_SIDE), image

    def _upright_planes(self, result: Callable[[int], Tensor]) -> tuple[Tensor, Tensor]:
        lines = (cross or _cross(result(n)) for n, cross in self._upright.items())
        along_x, along_y = map(torch.stack, zip(*lines, strict=True))
        return along_x, along_y

    def _keep(self, slices: range, baselines: Tensor) -> None:
        for n, baseline in zip(slices, baselines, strict=True):
            baseline = baseline.to("cpu", copy=True)
            self._baselines[n] = baseline if n == self._middle else shrunk(baseline, self._side)


def _cross(image: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = image.shape
    return image[rows // 2].to("cpu", copy=True), image[:, columns // 2].to("cpu", copy=True)


def _fitted(shape: tuple[int, ...], side: int) -> tuple[int, ...]:
    return tuple(max(1, n * side // max(side, *shape)) for n in shape)


def shrunk(image: Tensor, side: int, pool: Callable[..., Tensor] = adaptive_avg_pool2d) -> Tensor:
    return pool(image[None].float(), _fitted(image.shape, side))[0]
