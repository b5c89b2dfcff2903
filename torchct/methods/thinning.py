"""A projector that traces only as many views as its grid can tell apart."""

import math
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import detector_reach
from torchct.geometry.vector import VectorBeam
from torchct.geometry.volumetric import ViewOrder, central_fan
from torchct.methods.open_regions import finest_detail
from torchct.operators.projector import Projector

_LEAST_SAVING = 1.6  # times fewer views, which repays the interpolation
_TURNED_ALIKE = 4  # Quarter turns map so many views onto each other, which projects faster.


def thinned(A: Projector) -> Projector:
    """Return a projector that traces views a pixel apart at the field's rim, if that is fewer."""
    has_learned_geometry = any(True for _ in chain(A.parameters(), A.buffers()))
    if (
        type(A) is not Projector
        or has_learned_geometry
        or isinstance(A.scan, HelicalBeam | VectorBeam)
    ):
        return A
    fan, order = central_fan(A.scan), ViewOrder.of(A.scan)
    first = order.sort(fan.angles, -1)[0]
    turned = (fan.angles - first) % math.tau
    arc = math.tau if order.wraps else turned.max().item()
    steps = math.ceil(arc * detector_reach(fan).max().item() / finest_detail(fan, A.grid))
    steps += -steps % _TURNED_ALIKE
    if not 0 < _LEAST_SAVING * steps <= len(turned):
        return A
    angles = first + torch.arange(steps + (not order.wraps)).to(turned) * (arc / steps)
    return _Interpolating(A, angles, turned * (steps / arc))


class _Interpolating(Projector):
    """Traces views at these angles, among which each of A's has its fractional place."""

    def __init__(self, A: Projector, angles: Tensor, places: Tensor) -> None:
        super().__init__(A.scan, A.grid, A.model, backend=A.backend)
        self._traced = Projector(replace(A.scan, angles=angles), A.grid, A.model, backend=A.backend)
        self._before = places.long() % len(angles)
        self._after, self._share = (self._before + 1) % len(angles), places.frac()[:, None]

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        before, after = self._before.to(stack.device), self._after.to(stack.device)
        share = self._share.to(stack)
        if not adjoint:
            views = _sharpened(self._traced._compute(stack, adjoint))
            return views.index_select(-2, before).lerp_(views.index_select(-2, after), share)
        views = stack.new_zeros(len(stack), *self._traced.scan.shape)
        views.index_add_(-2, after, part := stack * share)
        views.index_add_(-2, before, torch.sub(stack, part, out=part))
        return self._traced._compute(_sharpened(views), adjoint)


def _sharpened(views: Tensor) -> Tensor:
    """Undo the mean blur of linear interpolation, in place. This is its own adjoint."""
    steps = views.diff(dim=-2).div_(12)
    views[..., :-1, :] -= steps
    views[..., 1:, :] += steps
    return views
