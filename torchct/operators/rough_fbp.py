"""What stands in for FBP where only a start, a scale or a picture to compare with is needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchct.geometry.grid import VolumeGrid
from torchct.geometry.nearest_circle import nearest_circle
from torchct.geometry.scans import ParallelBeam
from torchct.geometry.vector import VectorBeam, items_of, poses_of
from torchct.geometry.volumetric import AnyGrid, why_no_fbp
from torchct.operators.fbp import FBP
from torchct.operators.plans.lifted import Runner
from torchct.operators.plans.ramp import filter_rows, ramp_response
from torchct.operators.projector import Projector
from torchct.operators.tomographic import Plan

_FEWEST_SEEING = 0.3  # the share of the views, below which a voxel's mean fades to 0


class RoughFBP(FBP):
    """FBP, where that is possible. On any other orbit, each voxel is pi times the mean of the
    filtered views that see it.
    """

    def _check_orbit(self) -> None:
        if not self._is_rough:
            super()._check_orbit()

    @property
    def _is_rough(self) -> bool:
        return any(map(why_no_fbp, items_of(self.scan)))

    def _planning(self) -> tuple[Callable[..., Plan], tuple[Any, ...]]:
        return (_rough_plan, (self.window, self.cutoff)) if self._is_rough else super()._planning()


@dataclass(frozen=True)
class _MeanView:
    """A view is filtered along its rows, unless it is `on_its_side`."""

    projector: Projector
    responses: list[Tensor]
    on_its_side: Tensor
    scale: Tensor

    def apply(self, stack: Tensor, adjoint: bool, run: Runner) -> Tensor:
        if adjoint:
            return self._filtered(self.projector(stack * self.scale))
        return self.projector.T(self._filtered(stack)).mul_(self.scale)

    def pairing(self, x: Tensor, y: Tensor, run: Runner) -> Tensor:
        raise NotImplementedError("Only a solve has gradients to an orbit so far from a circle.")

    def _filtered(self, y: Tensor) -> Tensor:
        level = filter_rows(y, self.responses[0])
        if not self.on_its_side.any():
            return level
        upright = filter_rows(y.transpose(-1, -3).contiguous(), self.responses[1])
        return upright.transpose(-1, -3).where(self.on_its_side[:, None], level)


def _rough_plan(
    scan: VectorBeam,
    grid: AnyGrid,
    window: str,
    cutoff: float,
    dtype: torch.dtype,
    device: torch.device,
    _: bool,
) -> _MeanView:
    cone, poses, A = nearest_circle(scan).cone, poses_of(scan), Projector(scan, grid)
    lines = (scan.channels, cone.channel_pitch), (cone.rows, cone.row_pitch)
    responses = [
        ramp_response(ParallelBeam(1, *line), line[0], window, cutoff).to(device, dtype)
        for line in lines
    ]
    rises = (normalize(step, dim=-1)[:, 2].abs() for step in (poses.across, poses.up))
    in_all_views = scan.shape[-2] * grid.spacing**2 / cone.channel_pitch
    if isinstance(grid, VolumeGrid):
        in_all_views *= grid.slice_spacing / cone.row_pitch
    seen = A.T(torch.ones(scan.shape, dtype=dtype, device=device))
    scale = math.pi / seen.clamp(min=_FEWEST_SEEING * in_all_views)
    return _MeanView(A, responses, torch.gt(*rises).to(device), scale)
