"""The delta, beta and axes of a ridge prior that suit a scan."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from torchct._findings import doubt
from torchct._parameters import with_setting
from torchct.geometry.grid import VolumeGrid
from torchct.geometry.volumetric import AnyGrid
from torchct.methods.first_guess import backprojected
from torchct.methods.scales import Scales
from torchct.objectives.ridges import DEFAULT_DELTA, RidgePrior, suited
from torchct.operators.maps import item_axes
from torchct.operators.projector import Projector, for_item

_MOST_STRETCH = 2.0  # of a voxel, whose upright planes are still like images
_STEPS_AN_OCTAVE = 8


def axes_on(prior: RidgePrior, grid: AnyGrid) -> int:
    stretch = grid.slice_spacing / grid.spacing if isinstance(grid, VolumeGrid) else math.inf
    return prior.axes or (3 if 1 / _MOST_STRETCH <= stretch <= _MOST_STRETCH else 2)


def usual_delta(prior: RidgePrior | None, scales: Scales) -> float:
    """Return the delta that suits a scan, for a ridge prior or else for a pairwise penalty."""
    return suited(prior, scales.level, scales.noise)[0].item() if prior else scales.delta


def usual_beta(prior: RidgePrior, scales: Scales) -> float:
    return scales.curvature * suited(prior, scales.level, scales.noise)[1].item()


def suited_penalty(penalty: nn.Module, A: Projector, y: Tensor, weights: Tensor) -> nn.Module:
    """Return a copy of a ridge prior, with any open `delta` and `axes` settled."""
    if not isinstance(penalty, RidgePrior):
        return penalty
    delta = _deltas(penalty, A, y, weights) if penalty.delta is None else penalty.delta
    twin = with_setting(penalty, "delta", delta)
    twin.axes = axes_on(penalty, A.grid)
    return twin


@torch.no_grad()
def _deltas(prior: RidgePrior, A: Projector, y: Tensor, weights: Tensor) -> Tensor:
    """Round each item's delta, so that slight changes leave it alone and gradients stay exact."""
    batch, scales = y.shape[: -item_axes(A)], []
    items = (t.detach().expand_as(y).reshape(-1, *A.scan.shape) for t in (y, weights))
    for n, (data, trust) in enumerate(zip(*items, strict=True)):
        own = for_item(A, n)
        hann = partial(backprojected, own.scan, A.grid, window="hann")
        scales.append(Scales.of(data, trust, own, hann))
    deltas = y.new_tensor([usual_delta(prior, item) for item in scales]).view(batch)
    if prior.axes == 3 and item_axes(A) == 2 and batch:  # the stack is one item
        deltas = deltas.median(-1).values
    if item_axes(A) > 2 and not (deltas > 0).all():
        doubt("No FBP of this scan shows its noise, so the prior's delta is 20 HU. State delta.")
    deltas = torch.where(deltas > 0, deltas, DEFAULT_DELTA)
    deltas = ((deltas.log2() * _STEPS_AN_OCTAVE).round() / _STEPS_AN_OCTAVE).exp2()
    # With an item's own axes, lest a batch that is shaped like the image pass for a map.
    return deltas.view(*deltas.shape, *[1] * (y.ndim - deltas.ndim))
